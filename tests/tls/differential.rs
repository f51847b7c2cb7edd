//! Our verdict on a chain against that of `openssl verify`, and the table of differences in docs/tls.md.
//!
//! `CHAINS=5000` tries more random chains than the default.

use std::collections::BTreeMap;
use std::process::Command;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::openssl::Openssl;
use crate::pki::{CLIENT_AUTH, Cert, DAY, HOST, Profile, ROLES, Role, SERVER_AUTH};
use crate::pki::{SIGNS, SIGNS_CERTIFICATES, SIGNS_LISTS, authority, bundle, extension, judge, leaf, now};

const ANY_PURPOSE: &[u8] = &[0x55, 29, 37, 0];
const ENCIPHERS: u8 = 0x20;
const AGREES: u8 = 0x08;

// The first cells of those rows of the table that random chains run into.
const OWN_CERTIFICATE: &str = "the peer's own certificate is trusted, and an authority above it is unfit";
const OUT_OF_SIGHT: &str = "a revoked authority, or one below it, is neither trusted nor presented";
const COMMON_NAME_OUTSIDE: &str = "a client's common name is outside the name constraints";
const MARKED: &str = "the peer's certificate has `CA:TRUE` and is not itself trusted";
const VERSION_1: &str = "the peer's certificate is version 1";
const COMMON_NAME_ONLY: &str = "the host is only in the common name";
const UNMARKED: &str = "a trusted issuer has `keyCertSign` but no `basicConstraints`";
const LINK: &str = "a link between an authority's two keys exceeds an intermediate's `pathlen`";

/// OpenSSL's refusal, with one line for each fault that it found.
fn verify(files: &Openssl, role: Role, trusted: &str, chain: &[&Cert], options: &[&str]) -> Result<(), String> {
    for (file, contents) in [("trusted", trusted), ("peer", &chain[0].pem), ("chain", &bundle(chain))] {
        std::fs::write(files.path(file), contents).unwrap();
    }
    let purpose = if role == Role::Server { &["sslserver", "-verify_hostname", HOST][..] } else { &["sslclient"] };
    let mut command = Command::new("openssl");
    command.args("verify -no-CApath -no-CAstore -CAfile trusted -untrusted chain -purpose".split(' ')).args(purpose);
    let output = command.args(options).arg("peer").current_dir(files.path("")).output().unwrap();
    let report = String::from_utf8_lossy(&output.stderr);
    let faults = Vec::from_iter(report.lines().filter(|line| line.contains("depth lookup")));
    assert_eq!(output.status.success(), faults.is_empty(), "{report}");
    if faults.is_empty() { Ok(()) } else { Err(faults.join("\n")) }
}

/// Changes each field of a sound profile now and then.
fn vary(mut profile: Profile, rng: &mut StdRng) -> Profile {
    fn sometimes<T: Copy>(rng: &mut StdRng, percent: u32, field: &mut T, values: &[T]) {
        if rng.random_ratio(percent, 100) {
            *field = *values.choose(rng).unwrap();
        }
    }
    if profile.is_ca == Some(true) {
        let usages = [SIGNS_CERTIFICATES | SIGNS_LISTS, SIGNS_CERTIFICATES | SIGNS_LISTS | SIGNS, SIGNS | SIGNS_LISTS];
        sometimes(rng, 25, &mut profile.key_usage, &usages.map(Some));
        sometimes(rng, 25, &mut profile.path_length, &[0, 1, 2].map(Some));
        sometimes(rng, 10, &mut profile.permitted_domain, &["site.test", "other.test"].map(Some));
        sometimes(rng, 10, &mut profile.is_ca, &[Some(false), None]);
        profile.path_length = profile.path_length.filter(|_| profile.is_ca == Some(true));
    } else {
        let usages = [SIGNS, SIGNS | SIGNS_CERTIFICATES, ENCIPHERS, AGREES, SIGNS_CERTIFICATES];
        sometimes(rng, 25, &mut profile.key_usage, &usages.map(Some));
        sometimes(rng, 25, &mut profile.is_ca, &[Some(true), None]);
        let hosts = [None, Some("*.site.test"), Some("WWW.Site.test"), Some("site.test"), Some("*.test")];
        sometimes(rng, 20, &mut profile.host, &hosts);
    }
    sometimes(rng, 10, &mut profile.purpose, &[SERVER_AUTH, CLIENT_AUTH, ANY_PURPOSE].map(Some));
    sometimes(rng, 4, &mut profile.is_version_1, &[true]);
    sometimes(rng, 4, &mut profile.not_after, &[now() - DAY]);
    sometimes(rng, 2, &mut profile.not_before, &[now() + DAY]);
    profile
}

struct Case {
    role: Role,
    /// From the peer's certificate up to a self-signed one.
    path: Vec<Cert>,
    /// Places in `path`.
    trusted: Vec<usize>,
    presented: Vec<usize>,
    revoked: Option<usize>,
    /// Another key under the root's name.
    namesake: Option<Cert>,
}

impl Case {
    fn new(rng: &mut StdRng) -> Self {
        let length = *[1, 2, 2, 3, 3, 3, 4, 4, 5].choose(rng).unwrap();
        let mut path = Vec::<Cert>::new();
        for place in (0..length).rev() {
            let profile = match path.first() {
                _ if place == 0 => leaf(HOST),
                Some(issuer) if rng.random_ratio(1, 10) => authority(&issuer.profile.name),
                _ => authority(&format!("authority {place}")),
            };
            let mut profile = vary(profile, rng);
            // Without key identifiers, OpenSSL cannot tell two keys of one name apart.
            if let Some(issuer) = path.first().filter(|issuer| issuer.profile.name == profile.name)
                && (profile.is_version_1 || issuer.profile.is_version_1)
            {
                profile.name = format!("authority {place}");
            }
            path.insert(0, if let Some(issuer) = path.first() { profile.under(issuer) } else { profile.self_signed() });
        }
        let mut trusted =
            Vec::from_iter((0..length).filter(|&it| rng.random_bool(if it + 1 == length { 0.7 } else { 0.25 })));
        let mut presented = Vec::from_iter((1..length).filter(|_| rng.random_bool(0.85)));
        trusted.shuffle(rng);
        presented.shuffle(rng);
        presented.insert(0, 0);
        let root = &path[length - 1].profile;
        let has_namesake = length > 1 && path.iter().all(|it| !it.profile.is_version_1) && rng.random_bool(0.2);
        let namesake = has_namesake.then(|| authority(&root.name).self_signed());
        let revoked = rng.random_bool(0.6).then(|| rng.random_range(0..length));
        Self { role: *ROLES.choose(rng).unwrap(), path, trusted, presented, revoked, namesake }
    }

    fn pick(&self, places: &[usize]) -> Vec<&Cert> {
        places.iter().map(|&place| &self.path[place]).collect()
    }

    /// A stranger keeps the file from being empty.
    fn file(&self, places: &[usize]) -> String {
        self.namesake.clone().unwrap_or_else(|| authority("stranger").self_signed()).pem + &bundle(&self.pick(places))
    }

    /// An outdated and a current list from each issuer. The namesake's names every serial number.
    fn lists(&self) -> String {
        let top = self.path.len() - 1;
        let mut lists = self.namesake.iter().map(|it| it.revokes(&Vec::from_iter(&self.path))).collect::<String>();
        for issuer in top.min(1)..=top {
            let revoked = Vec::from_iter(self.revoked.filter(|place| (place + 1).min(top) == issuer));
            lists += &self.path[issuer].list(&[], now() - 2 * DAY, 0);
            lists += &self.path[issuer].revokes(&self.pick(&revoked));
        }
        lists
    }

    fn why_stricter(&self, ours: &str) -> Option<&'static str> {
        let (peer, above) = (&self.path[0].profile, || self.path[1..].iter().map(|it| &it.profile));
        let is_unmarked =
            |it: &Profile| it.is_ca.is_none() && it.key_usage.is_some_and(|it| it & SIGNS_CERTIFICATES != 0);
        let has_link = above().zip(above().skip(1)).any(|(lower, upper)| lower.name == upper.name);
        let trusts_unmarked = self.pick(&self.trusted).iter().any(|it| is_unmarked(&it.profile));
        [
            (VERSION_1, peer.is_version_1 && ours.contains("version 1")),
            (MARKED, peer.is_ca == Some(true) && !self.trusted.contains(&0) && ours.contains("marked as an authority")),
            (COMMON_NAME_ONLY, peer.host.is_none() && ours.contains("names no host")),
            (UNMARKED, trusts_unmarked && ["not an authority", "does not verify"].iter().any(|it| ours.contains(it))),
            (LINK, has_link && (ours.contains("`pathlen`") || ours.contains("does not verify"))),
        ]
        .into_iter()
        .find_map(|(row, applies)| applies.then_some(row))
    }

    fn why_more_lenient(&self, files: &Openssl, theirs: &str) -> Option<&'static str> {
        let peer = &self.path[0];
        if self.trusted.contains(&0) && verify(files, self.role, &peer.pem, &[peer], &["-partial_chain"]).is_ok() {
            return Some(OWN_CERTIFICATE);
        }
        let is_about_constraints = theirs.lines().all(|fault| fault.contains("permitted subtree violation"));
        (peer.profile.host.is_none() && is_about_constraints).then_some(COMMON_NAME_OUTSIDE)
    }

    /// What came of it: an agreement, or the row that explains a difference.
    async fn compare(&self, files: &Openssl) -> Result<&'static str, String> {
        let (file, chain) = (self.file(&self.trusted), self.pick(&self.presented));
        match (judge(self.role, &file, &chain).await, verify(files, self.role, &file, &chain, &["-partial_chain"])) {
            (Ok(()), Ok(())) => {}
            (Err(_), Err(_)) => return Ok("both refuse the chain"),
            (Err(ours), Ok(())) => return self.why_stricter(&ours).ok_or(format!("only we refuse: {ours}")),
            (Ok(()), Err(theirs)) => {
                return self.why_more_lenient(files, &theirs).ok_or(format!("only we accept: {theirs}"));
            }
        }

        // OpenSSL reads lists only along a whole path, so it is given one, and we must make do with the parts.
        let (lists, whole) = (self.lists(), Vec::from_iter(0..self.path.len()));
        let theirs = verify(
            files,
            self.role,
            &(self.file(&whole[whole.len() - 1..]) + &lists),
            &self.pick(&whole),
            &["-crl_check_all"],
        );
        let is_at_hand = |place| self.trusted.contains(&place) || self.presented.contains(&place);
        let is_in_sight = self.revoked.is_some_and(|revoked| (0..=revoked).all(is_at_hand));
        match (judge(self.role, &(file + &lists), &chain).await, theirs) {
            (Ok(()), Ok(())) => Ok("both accept"),
            (Err(ours), Err(theirs)) if ours.contains("revoked") && theirs.contains("revoked") => {
                Ok("both find it revoked")
            }
            (Ok(()), Err(theirs)) if theirs.contains("revoked") && !is_in_sight => Ok(OUT_OF_SIGHT),
            (ours, Err(theirs)) if !theirs.contains("revoked") && ours.is_err() == is_in_sight => {
                Ok("OpenSSL stops short of the lists")
            }
            verdicts => Err(format!("with lists: {verdicts:?}")),
        }
    }
}

#[tokio::test]
async fn random_chains_differ_only_as_the_manual_says() {
    let Some(files) = Openssl::new() else { return };
    let count = std::env::var("CHAINS").map_or(300, |count| count.parse().unwrap());
    let (mut tally, mut unexplained) = (BTreeMap::<_, u64>::new(), Vec::new());
    for seed in 0..count {
        let case = Case::new(&mut StdRng::seed_from_u64(seed));
        match case.compare(&files).await {
            Ok(outcome) => *tally.entry(outcome).or_default() += 1,
            Err(difference) => {
                let Case { role, trusted, presented, revoked, .. } = &case;
                println!("seed {seed}: {role:?}, trusted {trusted:?}, presented {presented:?}, revoked {revoked:?}");
                case.path.iter().for_each(|certificate| println!("  {:?}", certificate.profile));
                unexplained.push(format!("seed {seed}: {difference}"));
            }
        }
    }
    println!("{tally:#?}");
    assert!(unexplained.is_empty(), "{} differences: {unexplained:#?}", unexplained.len());
    for agreement in ["both accept", "both refuse the chain", "both find it revoked"] {
        assert!(tally[agreement] > count / 20, "too few chains where {agreement}");
    }
}

/// For each row: what is trusted, and what is presented.
fn examples() -> Vec<(&'static str, String, Vec<Cert>)> {
    let root = authority("root").self_signed();
    let peer = leaf("peer").under(&root);
    let with_peer = |row, peer: Profile| (row, root.pem.clone(), vec![peer.under(&root)]);
    let with_root = |row, root: Profile, peer: Profile| {
        let root = root.self_signed();
        (row, root.pem.clone(), vec![peer.under(&root)])
    };
    let with_lists = |row, lists: String| (row, root.pem.clone() + &lists, vec![peer.clone()]);
    let with_chain = |row, profiles: Vec<Profile>| {
        let mut chain = vec![root.clone()];
        profiles.into_iter().chain([leaf("peer")]).for_each(|profile| chain.insert(0, profile.under(&chain[0])));
        (row, root.pem.clone(), chain)
    };
    let extended = |profile, id: &[u8], is_critical, value: &[u8]| Profile {
        extra: Some(extension(id, is_critical, value)),
        ..profile
    };
    let renamed = |name, has_key_ids| Cert { profile: Profile { has_key_ids, ..authority(name) }, ..root.clone() };

    let expired = Profile { not_after: now() - DAY, ..authority("root") }.sign(root.key.clone(), None);
    let upper = authority("upper").under(&root);
    let lower = authority("lower").under(&upper);
    let no_lists = Profile { key_usage: Some(SIGNS_CERTIFICATES), ..authority("root") }.sign(root.key.clone(), None);
    let forged = Profile { has_key_ids: false, ..authority("root") }.self_signed().list(&[], now() - 60, 2);
    let for_servers = Profile { purpose: Some(SERVER_AUTH), ..authority("root") }.sign(root.key.clone(), None);
    let netscape_type = [0x60, 0x86, 0x48, 1, 0x86, 0xf8, 0x42, 1, 1];
    let any_policy = [0x30, 8, 0x30, 6, 6, 4, 0x55, 29, 32, 0];
    let excludes_a_name = b"\x30\x14\xa1\x12\x30\x10\xa4\x0e\x30\x0c\x31\x0a\x30\x08\x06\x03\x55\x04\x03\x0c\x01x";
    let unnamed = || Profile { host: None, ..leaf(HOST) };
    vec![
        (OWN_CERTIFICATE, bundle(&[&expired, &peer]), vec![peer.clone()]),
        (
            OUT_OF_SIGHT,
            lower.pem.clone() + &lower.revokes(&[]) + &root.revokes(&[&upper]),
            vec![leaf("peer").under(&lower)],
        ),
        with_lists("an authority has no revocation list", upper.revokes(&[])),
        with_lists("a list is outside its dates", root.list(&[], now() - 30 * DAY, 1)),
        ("a list's authority lacks `cRLSign`", no_lists.pem + &root.revokes(&[]), vec![peer.clone()]),
        with_lists(
            "a list's signature fails, beside a list that is sound",
            renamed("root", false).revokes(&[]) + &forged,
        ),
        with_root(
            "a trusted authority has an unknown critical extension",
            extended(authority("root"), &[42, 3], true, &[5, 0]),
            leaf("peer"),
        ),
        with_peer(
            "`nsCertType` excludes the peer's role",
            extended(leaf("peer"), &netscape_type, false, &[3, 2, 5, 0x20]),
        ),
        with_peer(
            "`authorityKeyIdentifier` is not the issuer's",
            extended(Profile { has_key_ids: false, ..leaf("peer") }, &[0x55, 29, 35], false, &[0x30, 3, 0x80, 1, 7]),
        ),
        with_root(
            COMMON_NAME_OUTSIDE,
            Profile { permitted_domain: Some("other.test"), ..authority("root") },
            unnamed(),
        ),
        with_peer(MARKED, Profile { is_ca: Some(true), ..leaf("peer") }),
        with_peer(VERSION_1, Profile { is_version_1: true, ..leaf(HOST) }),
        with_peer(COMMON_NAME_ONLY, unnamed()),
        with_peer(
            "a wildcard is part of a label, as in `w*.site.test`",
            Profile { host: Some("w*.site.test"), ..leaf("peer") },
        ),
        with_root(
            UNMARKED,
            Profile { is_ca: None, key_usage: Some(SIGNS_CERTIFICATES), ..authority("root") },
            leaf("peer"),
        ),
        with_chain(LINK, vec![Profile { path_length: Some(0), ..authority("middle") }, authority("middle")]),
        with_chain(
            "there are more than six intermediates",
            (0..7).map(|place| authority(&place.to_string())).collect(),
        ),
        (
            "an issuer's name differs in case or encoding",
            root.pem.clone(),
            vec![leaf("peer").under(&renamed("ROOT", true))],
        ),
        (
            "a `TRUSTED CERTIFICATE` is rejected, below a trusted authority",
            root.pem.clone() + &upper.with_trust_settings(false),
            vec![leaf("peer").under(&upper), upper.clone()],
        ),
        (
            "a `TRUSTED CERTIFICATE` is trusted for more than its `extendedKeyUsage`",
            for_servers.with_trust_settings(true),
            vec![peer.clone()],
        ),
        (
            "a list's signature fails, above a trusted certificate",
            bundle(&[&root, &upper]) + &upper.revokes(&[]) + &forged,
            vec![leaf("peer").under(&upper)],
        ),
        with_peer("a policy extension is critical", extended(leaf("peer"), &[0x55, 29, 32], true, &any_policy)),
        with_root(
            "a name constraint is on directory names",
            extended(authority("root"), &[0x55, 29, 30], true, excludes_a_name),
            leaf("peer"),
        ),
    ]
}

#[tokio::test]
async fn each_row_of_the_manual_is_a_difference() {
    let Some(files) = Openssl::new() else { return };
    let mut found = BTreeMap::new();
    for (row, trusted, chain) in examples() {
        let options =
            if trusted.contains("CRL-") { &["-partial_chain", "-crl_check_all"][..] } else { &["-partial_chain"] };
        let chain = Vec::from_iter(&chain);
        for role in ROLES {
            let is_accepted = judge(role, &trusted, &chain).await.is_ok();
            if is_accepted != verify(&files, role, &trusted, &chain, options).is_ok() {
                found.insert(row, if is_accepted { "accepts" } else { "refuses" });
            }
        }
    }
    let (_, section) = include_str!("../../docs/tls.md").split_once("### Differences from OpenSSL").unwrap();
    let table =
        section.lines().skip_while(|line| !line.starts_with("| ---")).skip(1).map_while(|line| line.strip_prefix("| "));
    let listed =
        BTreeMap::from_iter(table.map(|row| row.split(" | ")).filter_map(|mut cells| cells.next().zip(cells.next())));
    assert_eq!(found, listed);
}
