//! What a trusted certificate vouches for, and what a revocation list takes back, in both roles.

use crate::pki::{CLIENT_AUTH, Cert, DAY, Profile, ROLES, Role, SERVER_AUTH, SIGNS, SIGNS_CERTIFICATES, SIGNS_LISTS};
use crate::pki::{authority, bundle, judge, leaf, now};

#[track_caller]
fn admits(trusted: &str, chain: &[&Cert]) -> impl Future<Output = ()> {
    let line = std::panic::Location::caller().line();
    async move {
        for role in ROLES {
            assert_eq!(judge(role, trusted, chain).await, Ok(()), "{role:?}, line {line}");
        }
    }
}

#[track_caller]
fn refuses(trusted: &str, chain: &[&Cert], words: &str) -> impl Future<Output = ()> {
    let line = std::panic::Location::caller().line();
    async move {
        for role in ROLES {
            let outcome = judge(role, trusted, chain).await;
            assert!(outcome.as_ref().is_err_and(|error| error.contains(words)), "{role:?}, line {line}: {outcome:?}");
        }
    }
}

#[tokio::test]
async fn a_certificate_that_is_no_authority_vouches_for_itself_alone() {
    for is_ca in [Some(false), None] {
        let [a, b] = ["A", "B"].map(|name| Profile { is_ca, ..leaf(name) }.self_signed());
        let (trusted, forged) = (bundle(&[&a, &b]), leaf("B").under(&a));
        admits(&trusted, &[&a]).await;
        admits(&trusted, &[&b]).await;
        refuses(&trusted, &[&forged], "not an authority").await;
        refuses(&trusted, &[&forged, &a], "not an authority").await;
        let disguise = authority("A").sign(a.key.clone(), None);
        refuses(&trusted, &[&forged, &disguise], "not an authority").await;
    }
}

#[tokio::test]
async fn a_version_1_certificate_is_an_authority_only_if_it_is_a_root() {
    let root = Profile { is_version_1: true, ..leaf("root") }.self_signed();
    admits(&root.pem, &[&leaf("peer").under(&root)]).await;
    let issued = Profile { is_version_1: true, ..leaf("A") }.under(&root);
    refuses(&issued.pem, &[&leaf("B").under(&issued)], "not an authority").await;
}

#[tokio::test]
async fn an_expired_peer_cannot_sign_itself_back_in() {
    for (is_ca, words) in [(false, "not an authority"), (true, "outside its dates")] {
        let expired = Profile { is_ca: Some(is_ca), not_after: now() - DAY, ..leaf("A") }.self_signed();
        refuses(&expired.pem, &[&expired], "expired").await;
        refuses(&expired.pem, &[&leaf("A").under(&expired)], words).await;
    }
}

#[tokio::test]
async fn a_renewed_root_counts_beside_its_expired_self() {
    let old = Profile { not_after: now() - DAY, ..authority("root") }.self_signed();
    let new = authority("root").sign(old.key.clone(), None);
    for trusted in [[&old, &new], [&new, &old]] {
        admits(&bundle(&trusted), &[&leaf("peer").under(&old)]).await;
    }
}

#[tokio::test]
async fn a_trusted_authority_is_held_to_its_own_limits() {
    let root = Profile { path_length: Some(0), ..authority("root") }.self_signed();
    let middle = authority("middle").under(&root);
    admits(&root.pem, &[&leaf("peer").under(&root)]).await;
    refuses(&root.pem, &[&leaf("peer").under(&middle), &middle], "`pathlen`").await;

    let root = Profile { key_usage: Some(SIGNS | SIGNS_LISTS), ..authority("root") }.self_signed();
    refuses(&root.pem, &[&leaf("peer").under(&root)], "`keyCertSign`").await;

    for (purpose, allowed) in [(SERVER_AUTH, Role::Server), (CLIENT_AUTH, Role::Client)] {
        let root = Profile { purpose: Some(purpose), ..authority("root") }.self_signed();
        for role in ROLES {
            assert_eq!(judge(role, &root.pem, &[&leaf("peer").under(&root)]).await.is_ok(), role == allowed);
        }
    }
}

#[tokio::test]
async fn key_usage_binds_intermediates_and_peers() {
    let root = authority("root").self_signed();
    let middle = Profile { key_usage: Some(SIGNS), ..authority("middle") }.under(&root);
    refuses(&root.pem, &[&leaf("peer").under(&middle), &middle], "`keyCertSign`").await;
    let peer = Profile { key_usage: Some(SIGNS_CERTIFICATES), ..leaf("peer") }.under(&root);
    refuses(&root.pem, &[&peer], "`digitalSignature`").await;
    refuses(&peer.pem, &[&peer], "`digitalSignature`").await;
}

#[tokio::test]
async fn a_revoked_certificate_is_refused_although_it_is_trusted() {
    let root = authority("root").self_signed();
    let middle = authority("middle").under(&root);
    for is_ca in [Some(false), Some(true)] {
        let [good, revoked] = ["good", "revoked"].map(|name| Profile { is_ca, ..leaf(name) }.under(&middle));
        for authorities in [&[&root][..], &[], &[&middle], &[&root, &middle]] {
            let trusted = bundle(authorities) + &bundle(&[&good, &revoked]) + &middle.revokes(&[&revoked]);
            admits(&trusted, &[&good]).await;
            admits(&trusted, &[&good, &middle]).await;
            refuses(&trusted, &[&revoked], "revoked").await;
            refuses(&trusted, &[&revoked, &middle], "revoked").await;
            refuses(&trusted, &[&leaf("again").under(&revoked)], "").await;
        }
    }
}

#[tokio::test]
async fn a_device_that_revoked_itself_is_refused() {
    let device = Profile { is_ca: Some(true), ..leaf("device") }.self_signed();
    let trusted = device.pem.clone() + &device.revokes(&[&device]);
    refuses(&trusted, &[&device], "revoked").await;
    refuses(&trusted, &[&leaf("again").under(&device)], "revoked").await;
}

#[tokio::test]
async fn a_revoked_authority_in_the_bundle_takes_all_below_it_along() {
    let root = authority("root").self_signed();
    let upper = authority("upper").under(&root);
    let lower = authority("lower").under(&upper);
    let (peer, list) = (leaf("peer").under(&lower), root.revokes(&[&upper]));
    for trusted in [&[&root, &upper][..], &[&upper], &[&root, &upper, &lower], &[&upper, &lower, &peer], &[&peer]] {
        admits(&(bundle(trusted) + &root.revokes(&[])), &[&peer, &lower, &upper]).await;
        refuses(&(bundle(trusted) + &list), &[&peer, &lower, &upper], "revoked").await;
    }
    let trusted = bundle(&[&root, &upper, &lower]) + &list;
    refuses(&trusted, &[&peer], "revoked").await;
    let disguise = authority("upper").sign(upper.key.clone(), None);
    refuses(&trusted, &[&peer, &lower, &disguise], "revoked").await;
    let reissued = authority("upper").sign(upper.key.clone(), Some(&root));
    admits(&(trusted + &reissued.pem), &[&peer]).await;
}

#[tokio::test]
async fn each_key_of_an_authority_has_its_own_list() {
    let root = authority("root").self_signed();
    for (has_key_ids, are_roots) in [(true, true), (false, true), (true, false), (false, false)] {
        let keys = [(); 2].map(|()| Profile { has_key_ids, ..authority("CA") });
        let [old, new] = keys.map(|key| if are_roots { key.self_signed() } else { key.under(&root) });
        let authorities = if are_roots { bundle(&[&old, &new]) } else { root.pem.clone() };
        let issue = |ca, serial| Profile { serial, has_key_ids, ..leaf("peer") }.under(ca);
        let (old_revoked, new_revoked) = (issue(&old, 1), issue(&new, 2));
        let lists = [old.list(&[&old_revoked], now() - 2 * DAY, 1), new.revokes(&[&new_revoked])];
        let trusted = authorities.clone() + &lists.concat();
        for (ca, revoked) in [(&old, &old_revoked), (&new, &new_revoked)] {
            admits(&trusted, &[&issue(ca, 3), ca]).await;
            refuses(&trusted, &[revoked, ca], "revoked").await;
        }
        if has_key_ids || are_roots {
            admits(&trusted, &[&issue(&new, 1), &new]).await;
            admits(&(authorities + &lists[0]), &[&issue(&new, 1), &new]).await;
        }
    }
}

#[tokio::test]
async fn a_list_that_cannot_be_verified_only_revokes_above_a_trusted_certificate() {
    let root = authority("root").self_signed();
    let middle = authority("middle").under(&root);
    let (below, own) = (leaf("below").under(&middle), leaf("own").under(&root));
    // A list that is signed with SHA-1, or by the root's previous key, is no different.
    let previous_key = Profile { has_key_ids: false, ..authority("root") }.self_signed();
    for (trusted, chain) in [
        (&[&root, &middle][..], &[&below, &middle][..]),
        (&[&middle], &[&below, &middle, &root]),
        (&[&root, &own], &[&own]),
        (&[&own], &[&own, &root]),
    ] {
        admits(&(bundle(trusted) + &previous_key.revokes(&[])), chain).await;
        refuses(&(bundle(trusted) + &previous_key.revokes(&[&middle, &own])), chain, "revoked").await;
    }
}

#[tokio::test]
async fn the_newest_list_that_the_authority_signed_counts() {
    let root = authority("root").self_signed();
    let (peer, today) = (leaf("peer").under(&root), now());
    let trusting = |lists: [&str; 2]| root.pem.clone() + &lists.concat();
    let (before, revoking) = (root.list(&[], today - DAY, 1), root.list(&[&peer], today - DAY, 2));
    refuses(&trusting([&revoking, &before]), &[&peer], "revoked").await;
    admits(&trusting([&root.list(&[], today, 3), &revoking]), &[&peer]).await;

    let forged = Profile { has_key_ids: false, ..authority("root") }.self_signed().list(&[], today, 3);
    refuses(&trusting([&revoking, &forged]), &[&peer], "revoked").await;
    refuses(&trusting([&forged, ""]), &[&peer], "revocation list").await;
}
