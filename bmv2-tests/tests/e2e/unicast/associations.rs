//! The SR Policy association (RFC 9862 §4) and bidirectional ones (RFC 8697, RFC 9059).

use p4pcc_pcep::{Association, AssociationType, Bidirectional, Color, EndPoints, ExtendedId};

use super::*;

fn changed(policy: Policy, change: impl FnOnce(&mut Association)) -> Record {
    policy
        .route([16002])
        .edit(|record| change(&mut record.associations[0]))
}

fn group(id: u16, reverse: bool, co_routed: bool) -> Association {
    Association {
        bidirectional: Some(Bidirectional { reverse, co_routed }),
        ..Association::new(AssociationType::BidirectionalSr, id, ip("192.0.2.100"))
    }
}

fn joining(request: impl Intent, groups: &[Association]) -> Record {
    request.edit(|record| record.associations.extend_from_slice(groups))
}

/// An LSP between two other addresses, whose labels mean nothing at the headend.
fn between(source: &str, destination: &str) -> Record {
    let (source, destination) = (ip(source), ip(destination));
    Policy::new("back", destination)
        .color(100)
        .route([24_001, 16001])
        .edit(|record| {
            record.end_points = vec![EndPoints::P2p {
                source,
                destination,
            }];
            record.associations[0].source = source;
        })
}

#[test]
fn identifiers_and_names_are_reported_as_they_were_given() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    // The PCE may know the headend by the address of its session.
    let mut request = changed(gold().preference(7), |association| {
        association.source = pcc.peer().ip();
        association.policy_name = Some("to the coast".into());
        association.cpath_name = Some("by the river".into());
    });

    assert_eq!(pcc.install(&request)?.associations, request.associations);
    request.associations[0].cpath_name = Some("over the hill".into());
    assert_eq!(pcc.update(&request)?.associations, request.associations);
    assert_eq!(
        await_state(&net.restart(HEADEND)?, "gold", Active)?.associations,
        request.associations
    );
    Ok(())
}

#[test]
fn every_sr_policy_association_error() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let report = pcc.install(&gold().route([16004]))?;
    let (id, held) = (report.lsp.plsp_id, &report.associations[0]);
    let (other, before) = (|| policy("other", 100), net.snapshot()?);
    let elsewhere = Some(ExtendedId::Policy {
        color: Color(100),
        endpoint: ip("192.0.2.8"),
    });

    refuses(
        &net,
        &pcc,
        [
            (
                (6, 21),
                "no Extended Association ID",
                changed(other(), |a| a.extended_id = None).initiate(),
            ),
            (
                (6, 21),
                "no SRPOLICY-CPATH-ID",
                changed(other(), |a| a.cpath_id = None).initiate(),
            ),
            (
                (26, 1),
                "no association of type 3",
                changed(other(), |a| a.kind = 3.into()).initiate(),
            ),
            (
                (26, 7),
                "belongs to one policy",
                joining(other(), &policy("other", 8).record().associations).initiate(),
            ),
            (
                (26, 20),
                "color 0 is reserved",
                policy("other", 0).initiate(),
            ),
            (
                (26, 20),
                "the association's ID is 2",
                changed(other(), |a| a.id = 2).initiate(),
            ),
            (
                (26, 20),
                "cannot move",
                changed(gold().color(101), |_| ()).update(id),
            ),
            (
                (26, 20),
                "cannot move",
                changed(gold(), |a| a.extended_id = elsewhere).update(id),
            ),
            (
                (26, 20),
                "cannot leave its policy",
                changed(gold(), |a| a.remove = true).update(id),
            ),
            (
                (26, 21),
                "identifier cannot change",
                changed(other(), |_| ()).update(id),
            ),
            (
                (26, 21),
                "the same originator and discriminator",
                changed(other(), |a| a.cpath_id = held.cpath_id).initiate(),
            ),
        ],
    )?;

    assert_eq!(net.snapshot()?, before);
    Ok(())
}

#[test]
fn strict_holds_a_pce_to_the_letter_of_the_associations() -> Outcome {
    let net = headend().pce_keys(STRICT).start()?;
    let pcc = net.pcc(HEADEND)?;
    let id = pcc
        .install(&gold().preference(7).route([16004]))?
        .lsp
        .plsp_id;
    assert_eq!(
        pcc.update(&gold().route([16004]))?.associations[0].preference,
        Some(100)
    );
    let double_sided = [Association {
        kind: AssociationType::DoubleSidedBidirectional,
        ..group(1, false, false)
    }];

    refuses(
        &net,
        &pcc,
        [
            (
                (6, 22),
                "was negotiated, and is missing",
                new_paths("other").route([16002]).initiate(),
            ),
            (
                (6, 21),
                "no SRPOLICY-CPATH-ID",
                changed(gold(), |a| a.cpath_id = None).update(id),
            ),
            (
                (26, 20),
                "192.0.2.77 is not this headend",
                changed(policy("other", 7), |a| a.source = ip("192.0.2.77")).initiate(),
            ),
            (
                (26, 1),
                "type 5 was not in both Opens",
                joining(gold(), &double_sided).update(id),
            ),
        ],
    )?;

    let pcc = reopen(&net, |open| {
        open.association_types = vec![AssociationType::DoubleSidedBidirectional]
    })?;
    refuses(
        &net,
        &pcc,
        [
            (
                (26, 16),
                "is for RSVP-TE",
                joining(new_paths("gold"), &double_sided).update(id),
            ),
            ((26, 1), "type 6 was not in both Opens", gold().update(id)),
        ],
    )?;
    // A speaker that advertises the association never sends the COLOR TLV (RFC 9863 §2).
    assert_eq!(await_state(&pcc, "gold", Active)?.lsp.color, None);

    let pcc = reopen(&net, |open| {
        (open.association_types, open.sr_policy) = (vec![], None)
    })?;
    is_refusal(
        &net,
        pcc.ask(gold().update(id))?,
        (10, 44),
        "no SRPOLICY-CAPABILITY",
    )?;
    pcc.await_end()?;
    takes(&net, customer(), [(4, &[16004])])?;
    Ok(())
}

#[test]
fn an_lsp_joins_and_leaves_a_bidirectional_association() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let forward = || gold().route([16004]);
    let groups = |report: Record| report.associations[1..].to_vec();
    let leaving = |id| Association {
        remove: true,
        ..group(id, false, true)
    };

    let report = pcc.install(&joining(forward(), &[group(1, false, true)]))?;
    let id = report.lsp.plsp_id;
    assert_eq!(groups(report), [group(1, false, true)]);
    assert_eq!(groups(pcc.update(&forward())?), [group(1, false, true)]);

    let (back, stray) = (
        || between("192.0.2.9", "192.0.2.1"),
        between("192.0.2.8", "192.0.2.1"),
    );
    refuses(
        &net,
        &pcc,
        [
            (
                (26, 4),
                "not in bidirectional association 2",
                joining(forward(), &[leaving(2)]).update(id),
            ),
            (
                (26, 14),
                "only one bidirectional association",
                joining(forward(), &[group(2, false, true)]).update(id),
            ),
            (
                (26, 17),
                "has the same direction",
                joining(policy("other", 7), &[group(1, false, true)]).initiate(),
            ),
            (
                (26, 18),
                "differs in co-routing",
                joining(back(), &[group(1, true, false)]).initiate(),
            ),
            (
                (26, 19),
                "does not end at this node",
                joining(between("192.0.2.9", "192.0.2.8"), &[group(1, true, true)]).initiate(),
            ),
            (
                (26, 19),
                "does not start where",
                joining(stray, &[group(1, true, true)]).initiate(),
            ),
        ],
    )?;

    // The reverse LSP is kept and reported, and the switch hears nothing of it.
    let before = net.snapshot()?;
    let request = joining(back(), &[group(1, true, true)]);
    let report = pcc.ask(request.initiate())?.report()?;
    echoes(&report, &request)?;
    let ends = report
        .lsp
        .identifiers
        .as_ref()
        .map(|ids| (ids.sender, ids.endpoint));
    assert_eq!(ends, Some((ip("192.0.2.9"), ip("192.0.2.1"))));
    assert_eq!(
        (groups(report), net.snapshot()?),
        (vec![group(1, true, true)], before)
    );

    // Leaving is reported with the R flag, since leaving it out would mean no change.
    assert_eq!(
        groups(pcc.update(&joining(forward(), &[leaving(1), group(2, false, true)]))?),
        [leaving(1), group(2, false, true)]
    );
    assert_eq!(
        groups(pcc.update(&joining(forward(), &[leaving(0xffff)]))?),
        [leaving(2)]
    );
    assert_eq!(groups(pcc.update(&forward())?), []);
    takes(&net, customer(), [(4, &[16004])])?;
    Ok(())
}
