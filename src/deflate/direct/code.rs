//! Huffman codes, as the encoder needs them.

use super::alphabet::MAX_CODE_LEN;
use super::bits::BitWriter;

/// A code for an alphabet of `N` symbols.
pub(super) struct Code<const N: usize> {
    /// Zero for a symbol that has no word.
    pub(super) lens: [u8; N],
    /// Reversed, since a word is sent from its highest bit.
    words: [u16; N],
}

impl<const N: usize> Code<N> {
    /// The code that these lengths define (RFC 1951 section 3.2.2).
    pub(super) fn with_lens(lens: [u8; N]) -> Self {
        Self::assign(lens, (0..N).filter(|symbol| lens[*symbol] > 0))
    }

    /// A short code for symbols that occur this often, with no word longer than `max_len`. It is always complete, since
    /// inflaters differ on codes that are not.
    pub(super) fn for_counts(counts: &[u16; N], max_len: usize) -> Self {
        let (mut used, mut len) = ([0; N], 0);
        for (group, counts) in counts.chunks(8).enumerate().filter(|(_, counts)| *counts != [0; 8]) {
            for (symbol, count) in (8 * group..).zip(counts) {
                used[len] = symbol as u16;
                len += usize::from(*count > 0);
            }
        }
        if len < 2 {
            (used[0], used[1], len) = (0, if len == 1 { used[0].max(1) } else { 1 }, 2);
        }
        let (used, mut by_count) = (&used[..len], [0; N]);
        for (key, symbol) in by_count.iter_mut().zip(used) {
            *key = u32::from(counts[usize::from(*symbol)]) << 16 | u32::from(*symbol);
        }
        let by_count = &mut by_count[..len];
        by_count.sort_unstable();

        let (mut lens, mut weights) = ([0; N], [0; N]);
        // Evening out the weights flattens the tree.
        for shift in 16.. {
            weights.iter_mut().zip(&*by_count).for_each(|(weight, key)| *weight = (key >> shift).max(1) as u16);
            let depths = leaf_depths::<N>(&weights[..len]);
            if usize::from(depths[0]) <= max_len {
                by_count.iter().zip(depths).for_each(|(key, depth)| lens[(key & 0xFFFF) as usize] = depth);
                break;
            }
        }
        Self::assign(lens, used.iter().map(|symbol| usize::from(*symbol)))
    }

    /// Numbers the `used` symbols, which come in order, from the shortest words to the longest.
    fn assign(lens: [u8; N], used: impl Iterator<Item = usize> + Clone) -> Self {
        let (mut next, mut first, mut words) = ([0_u32; MAX_CODE_LEN + 1], 0, [0; N]);
        used.clone().for_each(|symbol| next[usize::from(lens[symbol])] += 1);
        for slot in &mut next {
            (*slot, first) = (first, (first + *slot) << 1);
        }
        for symbol in used {
            let word = &mut next[usize::from(lens[symbol])];
            words[symbol] = (*word as u16).reverse_bits() >> (16 - lens[symbol]);
            *word += 1;
        }
        Self { lens, words }
    }

    /// The bits that symbols which occur this often would take.
    pub(super) fn cost(&self, counts: &[u16; N]) -> u32 {
        self.lens.iter().zip(counts).map(|(len, count)| u32::from(*len) * u32::from(*count)).sum()
    }

    pub(super) fn push(&self, symbol: usize, out: &mut BitWriter<'_>) {
        out.push(self.words[symbol].into(), self.lens[symbol].into());
    }
}

/// Huffman's algorithm for two or more weights in rising order. The first leaf is among the deepest.
///
/// Joined nodes are made in rising order too, so the lightest node is always at the front of one of two queues.
fn leaf_depths<const N: usize>(leaves: &[u16]) -> [u8; N] {
    let (mut nodes, mut leaf_parents, mut node_parents) = ([u16::MAX; N], [0_u16; N], [0_u16; N]);
    let (mut leaf, mut node, root) = (0, 0, leaves.len() - 2);
    for parent in 0..=root {
        let mut weight = 0;
        for _ in 0..2 {
            let (leaf_weight, node_weight) = (leaves.get(leaf).copied().unwrap_or(u16::MAX), nodes[node]);
            // Which is lighter cannot be predicted, so both get this parent. The other gets a later one in its turn.
            node_parents[node] = parent as u16;
            if let Some(leaf_parent) = leaf_parents.get_mut(leaf) {
                *leaf_parent = parent as u16;
            }
            leaf += usize::from(leaf_weight <= node_weight);
            node += usize::from(leaf_weight > node_weight);
            weight += leaf_weight.min(node_weight);
        }
        nodes[parent] = weight;
    }
    let (mut node_depths, mut depths) = ([0_u8; N], [0; N]);
    for node in (0..root).rev() {
        node_depths[node] = node_depths[usize::from(node_parents[node])] + 1;
    }
    for (depth, parent) in depths.iter_mut().zip(&leaf_parents[..leaves.len()]) {
        *depth = node_depths[usize::from(*parent)] + 1;
    }
    depths
}
