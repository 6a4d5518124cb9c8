//! Requests that are refused, and change nothing.

use p4pcc_pcep::{ExtendedId, PathSetupType, TreeId};

use super::*;

#[test]
fn each_gets_its_error_and_forwarding_is_unchanged() -> Outcome {
    let net = headend()
        .multicast(HEADEND, video().ip.source, ip("232.2.2.2"), "tv")
        .start()?;
    let pcc = net.pcc(HEADEND)?;
    let (root, leaf) = (ip("192.0.2.1"), ip("192.0.2.2"));
    let path = pcc.install(
        &tv()
            .segment(Segment::new("head", Role::Head, 31_000).branch(out(3, 30_003)))
            .active(),
    )?;
    let held = pcc
        .install(&segment(Role::Transit).branch(out(2, 30_002)))?
        .lsp
        .plsp_id;
    let path = path.lsp.plsp_id;
    pcc.install(&Segment::new("shared", Role::Leaf, 32_000))?;
    pcc.install(&gold().path(1, [16002]))?;
    let loose = Segment::new("loose", Role::Head, 0)
        .tree(root, TREE, 9)
        .branch(out(4, 30_004));
    let loose_id = pcc.install(&loose)?.lsp.plsp_id;
    let before = net.switch(HEADEND).entities()?;

    let new = |role, label| Segment::new("new", role, label).tree(ip("192.0.2.9"), 2, 1);
    let transit = |branches: &[Route]| {
        branches
            .iter()
            .cloned()
            .fold(segment(Role::Transit), Segment::branch)
            .update(held)
    };
    let without_cci = |segment: Segment| segment.edit(|record| record.cci = None);
    let (primary, backup) = (out(2, 30_002), out(3, 30_003).pure_backup());
    let other_policy = TreePath::new("tv", root)
        .named("twin")
        .segment(Segment::new("", Role::Head, 0).branch(out(4, 30_004)));
    let cases = [
        // The errors that the draft leaves as "X".
        (
            "leaf type 3",
            tv().leaves(LeafType::Reoptimize, [leaf]).update(path),
            (2, 255),
        ),
        (
            "A without a segment",
            tv().instance(2).active().update(path),
            (10, 255),
        ),
        (
            "A outside the candidate path",
            loose.active().update(loose_id),
            (10, 255),
        ),
        (
            "A at a transit node",
            segment(Role::Transit)
                .branch(primary.clone())
                .active()
                .update(held),
            (19, 255),
        ),
        (
            "A at a transit node, without CCI",
            without_cci(segment(Role::Transit).active()).update(held),
            (19, 255),
        ),
        (
            "A at a leaf",
            new(Role::Leaf, 33_000).active().initiate(),
            (19, 255),
        ),
        (
            "A at a bud",
            new(Role::Bud, 33_000).active().initiate(),
            (19, 255),
        ),
        // Policies.
        (
            "leaf types 5 and 1",
            tv().leaves(LeafType::ReplaceAll, [leaf])
                .leaves(LeafType::Add, [leaf])
                .update(path),
            (17, 4),
        ),
        (
            "leaves of another family",
            tv().leaves(LeafType::Add, [ip("2001:db8::2")]).update(path),
            (17, 4),
        ),
        (
            "too many leaves",
            tv().leaves(
                LeafType::Add,
                (0..2049).map(|n| std::net::Ipv4Addr::from(n).into()),
            )
            .update(path),
            (24, 1),
        ),
        (
            "another node as root",
            TreePath::new("new", leaf).initiate(),
            (24, 1),
        ),
        ("another tree", tv().tree_id(8).update(path), (26, 20)),
        (
            "another tree in the association",
            tv().edit(|record| {
                record.associations[0].extended_id = Some(ExtendedId::Tree(TreeId(8)))
            })
            .update(path),
            (26, 20),
        ),
        (
            "no Extended Association ID",
            tv().named("new")
                .instance(2)
                .edit(|record| record.associations[0].extended_id = None)
                .initiate(),
            (6, 21),
        ),
        (
            "no candidate path identifier",
            tv().named("new")
                .instance(2)
                .edit(|record| record.associations[0].cpath_id = None)
                .initiate(),
            (6, 21),
        ),
        (
            "another path's identifier",
            tv().instance(2)
                .edit(|record| record.lsp.name = Some("new".into()))
                .initiate(),
            (26, 21),
        ),
        (
            "another path's instance",
            tv().named("new").initiate(),
            (24, 1),
        ),
        (
            "another tree's (S,G)",
            other_policy.active().initiate(),
            (24, 1),
        ),
        (
            "R on a new LSP",
            with_r_flag(&tv().named("new").instance(2)).initiate(),
            (24, 1),
        ),
        (
            "SRv6",
            new(Role::Leaf, 33_000)
                .edit(|record| {
                    record
                        .srp
                        .iter_mut()
                        .for_each(|srp| srp.path_setup = Some(PathSetupType::Srv6))
                })
                .initiate(),
            (24, 1),
        ),
        // Segments.
        (
            "no instance TLV",
            new(Role::Leaf, 33_000)
                .edit(|record| record.lsp.instance = None)
                .initiate(),
            (6, 14),
        ),
        (
            "a new segment without CCI",
            without_cci(new(Role::Leaf, 33_000)).initiate(),
            (6, 17),
        ),
        (
            "an update without CCI",
            without_cci(segment(Role::Transit)).update(held),
            (6, 17),
        ),
        (
            "Instance-ID 0",
            new(Role::Leaf, 33_000).tree(leaf, 1, 0).initiate(),
            (31, 3),
        ),
        (
            "a shared segment with an instance",
            new(Role::Leaf, 33_000).tree(ip("0.0.0.0"), 1, 1).initiate(),
            (31, 3),
        ),
        (
            "a shared segment's Tree-ID again",
            new(Role::Leaf, 33_000)
                .tree(ip("0.0.0.0"), 32_000, 0)
                .initiate(),
            (31, 3),
        ),
        (
            "an instance's second segment",
            new(Role::Leaf, 33_000)
                .tree(ip("192.0.2.9"), 1, 1)
                .initiate(),
            (31, 3),
        ),
        (
            "an unknown role",
            new(Role::from(9), 33_000).initiate(),
            (31, 3),
        ),
        (
            "the head of another node's tree",
            new(Role::Head, 33_000).initiate(),
            (24, 1),
        ),
        (
            "a leaf with a branch",
            segment(Role::Leaf).branch(primary.clone()).update(held),
            (31, 3),
        ),
        ("a reserved label", new(Role::Leaf, 3).initiate(), (31, 1)),
        (
            "another tree's label",
            new(Role::Leaf, LABEL).initiate(),
            (31, 4),
        ),
        (
            "another instance's label",
            segment(Role::Leaf).tree(ip("192.0.2.9"), 1, 2).update(held),
            (31, 4),
        ),
        (
            "a prefix SID as label",
            new(Role::Leaf, 16002).initiate(),
            (31, 4),
        ),
        (
            "a binding SID as label",
            new(Role::Leaf, GOLD).initiate(),
            (31, 4),
        ),
        // Branches.
        (
            "one Path ID twice",
            transit(&[primary.clone().id(1), out(3, 30_003).id(1)]),
            (10, 38),
        ),
        ("an unknown next hop", transit(&[out(9, 30_009)]), (10, 15)),
        (
            "no way to the Replication-SID",
            transit(&[Route::of([30_009])]),
            (10, 14),
        ),
        (
            "thirteen labels",
            transit(&[primary.clone().labels(40_000..40_012)]),
            (10, 3),
        ),
        (
            "a reverse path",
            transit(&[primary.clone().reverse()]),
            (19, 37),
        ),
        (
            "a backup that does not exist",
            transit(&[primary.clone().protected_by([2])]),
            (19, 20),
        ),
        (
            "a primary as backup",
            transit(&[primary.clone().protected_by([2]), out(3, 30_003)]),
            (19, 20),
        ),
        (
            "a backup on the primary's link",
            transit(&[
                primary.clone().protected_by([2]),
                out(2, 30_003).pure_backup(),
            ]),
            (19, 20),
        ),
        (
            "a protected backup",
            transit(&[
                primary,
                backup.clone().protected_by([3]),
                out(4, 30_004).pure_backup(),
            ]),
            (19, 20),
        ),
        ("only a backup", transit(&[backup]), (19, 20)),
    ];
    let mut wrong = Vec::new();
    for (case, request, (kind, value)) in cases {
        let answer = pcc.ask(request)?.refusal().context(case)?;
        if answer != ErrorCode::new(kind, value) {
            wrong.push(format!("{case}: {answer}, not {kind}/{value}"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");

    net.switch(HEADEND).entities()?.expect(&before)?;
    assert_eq!(pcc.lsps().len(), 5);
    expect(&net, video(), &[(3, &[30_003])])?;
    Ok(expect(&net, video().under([LABEL]), &[(2, &[30_002])])?)
}
