//! RFC 10066: errors, Path IDs, the state of each path, and opposite directions.

use super::wire::{self, contains, ero, lsp, path_attrib, srp, tlv};
use super::*;

#[test]
fn every_multipath_error_leaves_forwarding_as_it_was() -> Outcome {
    let net = headend()
        .config(HEADEND, "multipath.max-paths = 3")
        .start()?;
    let pcc = net.pcc(HEADEND)?;
    let id = pcc.install(&gold().path(1, [16004, 16009]))?.lsp.plsp_id;
    let before = net.snapshot()?;
    let (out, back) = (|| Route::of([16002]), || Route::of([16001]).reverse());
    let cases = [
        (
            (10, 38),
            "two paths have Path ID 5",
            vec![out().id(5), out().id(5)],
        ),
        (
            (10, 38),
            "two paths have Path ID 6",
            vec![out().id(6), back().id(6)],
        ),
        (
            (19, 36),
            "4 forward paths exceed the 3 advertised",
            vec![out(); 4],
        ),
        (
            (19, 37),
            "opposite path 0, which is reserved",
            vec![out().opposite([0])],
        ),
        (
            (19, 37),
            "which does not exist",
            vec![out().opposite([9]), back()],
        ),
        (
            (19, 37),
            "which does not name it in return",
            vec![out().opposite([2]), back()],
        ),
        (
            (19, 37),
            "which runs the same way",
            vec![out().opposite([2]), out().opposite([1])],
        ),
        (
            (19, 37),
            "path 1 names opposite path 1",
            vec![out().opposite([1])],
        ),
        (
            (19, 20),
            "MULTIPATH-BACKUP is for trees",
            vec![out().protected_by([2]), out().pure_backup()],
        ),
        (
            (19, 21),
            "must be empty",
            vec![Route::color(1).labels([16002])],
        ),
        (
            (19, 21),
            "path 2: every ERO of a composite",
            vec![Route::color(1), out()],
        ),
    ];
    for (code, cause, routes) in cases {
        let with_routes = |policy| routes.iter().cloned().fold(policy, Policy::route);
        let (update, initiate) = (
            with_routes(gold()).update(id),
            with_routes(policy("other", 7)).initiate(),
        );
        refuses(&net, &pcc, [(code, cause, update), (code, cause, initiate)])?;
    }

    let attrib = |tlvs: &[Vec<u32>]| path_attrib(0, 1, tlvs);
    let malformed = [
        (
            (10, 11),
            "not each has a PATH-ATTRIB",
            vec![ero(&[16002]), ero(&[16003])],
        ),
        (
            (10, 11),
            "not each has a PATH-ATTRIB",
            vec![attrib(&[]), ero(&[16002]), ero(&[16003])],
        ),
        ((6, 9), "has no ERO or RRO after it", vec![attrib(&[])]),
        (
            (10, 11),
            "TLV 61",
            vec![attrib(&[tlv(61, &[0, 1])]), ero(&[16002])],
        ),
        (
            (10, 11),
            "TLV 63",
            vec![attrib(&[tlv(63, &[2])]), ero(&[16002])],
        ),
        (
            (10, 11),
            "TLV 76",
            vec![attrib(&[tlv(76, &[0, 1])]), ero(&[16002])],
        ),
    ];
    for (n, (code, cause, paths)) in (1..).zip(malformed) {
        let update = wire::message(
            wire::PCUPD,
            &[srp(n), lsp(id.get(), b"gold"), paths.concat()],
        );
        is_refusal(&net, pcc.ask_bytes(&update, n)?, code, cause)?;
    }

    assert_eq!(net.snapshot()?, before);
    takes(&net, customer(), [(4, &[16004, 16009])])?;
    Ok(())
}

#[test]
fn defaults_and_unassigned_bits() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let id = pcc.install(&gold().path(1, [16004]))?.lsp.plsp_id;

    // Path ID 0 twice, no weight, an unknown TLV, and every unassigned bit set.
    let paths = [
        path_attrib(0xffff_fff0, 0, &[]),
        ero(&[16002]),
        path_attrib(0, 0, &[tlv(61, &[2]), tlv(0x7abc, &[1])]),
        ero(&[16003]),
        path_attrib(0, 1, &[tlv(63, &[0xffff_fffe, 2])]),
        ero(&[16004]),
        path_attrib(8, 2, &[tlv(63, &[0xffff_fffd, 1])]),
        ero(&[16001]),
    ];
    let update = wire::message(
        wire::PCUPD,
        &[srp(1), lsp(id.get(), b"gold"), paths.concat()],
    );
    pcc.ask_bytes(&update, 1)?.up()?;

    let reported = [
        path_attrib(2, 0, &[]),
        ero(&[16002]),
        path_attrib(2, 0, &[tlv(61, &[2])]),
        ero(&[16003]),
        path_attrib(2, 1, &[tlv(63, &[2, 2])]),
        ero(&[16004]),
        path_attrib(9, 2, &[tlv(63, &[1, 1])]),
        ero(&[16001]),
    ];
    assert!(contains(&pcc.received(), &reported.concat()));
    splits(
        &net,
        customer(),
        [((2, &[16002]), 1), ((3, &[16003]), 2), ((4, &[16004]), 1)],
    )?;
    Ok(())
}

#[test]
fn each_path_reports_its_state_and_has_an_rro_while_it_is_up() -> Outcome {
    let net = headend().config(HEADEND, NO_HOLD).start()?;
    let pcc = net.pcc(HEADEND)?;
    let drained = gold()
        .path(1, [16002, 16009])
        .path(1, [16003, 16009])
        .path(0, [16004, 16009]);

    let report = pcc.install(&drained)?;
    assert_eq!(states(&report.paths), [(1, Active), (2, Active), (3, Down)]);
    assert_eq!(states(&report.actual_paths), [(1, Active), (2, Active)]);
    assert_eq!(
        stacks(&report.actual_paths),
        [[16002, 16009], [16003, 16009]]
    );

    net.link(HEADEND, 2).fail()?;
    let report = pcc.await_lsp("gold", |report| states(&report.paths)[0] == (1, Down))?;
    assert_eq!(
        (report.lsp.operational, states(&report.actual_paths)),
        (Active, vec![(2, Active)])
    );
    assert_eq!(report.srp.map(|srp| srp.id.0), Some(0));
    takes(&net, customer(), [(3, &[16003, 16009])])?;

    net.link(HEADEND, 2).restore()?;
    pcc.await_lsp("gold", |report| states(&report.paths)[0] == (1, Active))?;
    let report = pcc
        .try_update(&gold().path(0, [16002]).path(0, [16003]))?
        .report()?;
    assert_eq!(
        (report.lsp.operational, report.actual_paths),
        (Down, vec![])
    );
    assert!(report.lsp.error.is_some());
    takes(&net, customer(), SHORTEST_PATH)?;
    Ok(())
}

#[test]
fn reverse_paths_map_many_to_many_and_carry_nothing() -> Outcome {
    // The PCE's own count bounds what it computes, not what it is told.
    let pce = Pce::with_open(|open| open.multipath.as_mut().unwrap().max_paths = 1)?;
    let net = headend()
        .pce(pce)
        .config(HEADEND, "multipath.max-paths = 2")
        .start()?;
    let pcc = net.pcc(HEADEND)?;
    // One reverse path starts with a label that this node could use, the other with one it cannot.
    let request = gold()
        .path(1, Route::of([16002, 16009]).opposite([3, 4]))
        .path(1, Route::of([16003, 16009]).opposite([3, 4]))
        .path(9, Route::of([16004, 16001]).reverse().opposite([1, 2]))
        .path(9, Route::of([24001, 16001]).reverse().opposite([1, 2]));

    let report = pcc.install(&request)?;

    echoes(&report, &request)?;
    assert_eq!(states(&report.actual_paths), [(1, Active), (2, Active)]);
    takes(
        &net,
        customer(),
        [(2, &[16002, 16009]), (3, &[16003, 16009])],
    )?;
    echoes(
        &await_state(&net.restart(HEADEND)?, "gold", Active)?,
        &request,
    )?;

    let only_reverse = gold().route(Route::of([16004, 16001]).reverse());
    assert_eq!(
        net.pcc(HEADEND)?
            .try_update(&only_reverse)?
            .report()?
            .lsp
            .operational,
        Down
    );
    takes(&net, customer(), SHORTEST_PATH)?;
    Ok(())
}
