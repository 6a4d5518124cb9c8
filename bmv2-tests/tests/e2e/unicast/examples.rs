//! Appendix A of the multipath standard. Each example is sent, and expected back, as bytes.

use super::wire::*;
use super::*;

/// The flags of PATH-ATTRIB.
const UP: u32 = 1;
const ACTIVE: u32 = 2;
const REVERSE: u32 = 8;

/// Sends a PCInitiate, and checks that the report has these associations and, with their state
/// added, these paths. `paths` is given the state of the forward paths and of the reverse ones.
fn round(
    pcc: &Pcc,
    name: &[u8; 4],
    associations: &[Vec<u32>],
    state: u32,
    paths: impl Fn(u32, u32) -> Vec<Vec<u32>>,
) -> anyhow::Result<Record> {
    let (id, start) = (u32::from_be_bytes(*name), pcc.received().len());
    let request = [
        vec![srp(id), lsp(0, name)],
        paths(0, 0),
        associations.to_vec(),
    ];
    let report = pcc
        .ask_bytes(&message(PCINITIATE, &request.concat()), id)?
        .up()?;
    let expected = [associations.to_vec(), paths(state, UP)].concat().concat();
    let received = &pcc.received()[start..];
    ensure!(
        contains(received, &expected),
        "no {expected:08x?} in {received:02x?}"
    );
    Ok(report)
}

fn weight(weight: u32) -> Vec<u32> {
    tlv(61, &[weight])
}

#[test]
fn a1_candidate_paths_with_several_segment_lists() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let lists = |lists: [(u32, [u32; 2]); 2]| {
        move |state, _| {
            let list = |(id, (w, labels)): (u32, (u32, [u32; 2]))| {
                [path_attrib(state, id, &[weight(w)]), ero(&labels)]
            };
            (1..).zip(lists).flat_map(list).collect()
        }
    };
    let cp1 = association(100, [20, 100, 0xc000_0201, 1], 200);
    let cp2 = association(100, [20, 100, 0xc633_6401, 2], 100);

    let first = round(
        &pcc,
        b"CP-1",
        &[cp1],
        ACTIVE,
        lists([(1, [16002, 17001]), (3, [16003, 17002])]),
    )?;
    let second = round(
        &pcc,
        b"CP-2",
        &[cp2],
        UP,
        lists([(2, [16003, 17003]), (1, [16004, 17004])]),
    )?;

    assert_ne!(first.lsp.plsp_id, second.lsp.plsp_id);
    splits(
        &net,
        customer(),
        [((2, &[16002, 17001]), 1), ((3, &[16003, 17002]), 3)],
    )?;
    pcc.delete("CP-1")?;
    splits(
        &net,
        customer(),
        [((3, &[16003, 17003]), 2), ((4, &[16004, 17004]), 1)],
    )?;
    Ok(())
}

#[test]
fn a2_a_composite_candidate_path() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&policy("one", 1).path(1, [16002, 16009]))?;
    pcc.install(&policy("two", 2).path(1, [16003, 16009]))?;

    let cp1 = association(100, [20, 100, 0xc000_0201, 1], 200);
    round(&pcc, b"CP-1", &[cp1], ACTIVE, |state, _| {
        vec![
            path_attrib(state, 1, &[weight(1), tlv(67, &[1])]),
            ero(&[]),
            path_attrib(state, 2, &[weight(4), tlv(67, &[2])]),
            ero(&[]),
        ]
    })?;

    splits(
        &net,
        customer(),
        [((2, &[16002, 16009]), 1), ((3, &[16003, 16009]), 4)],
    )?;
    Ok(())
}

/// Whether the path is a reverse one, its opposite's Path ID, and its labels.
type Leg<'a> = (bool, Option<u32>, &'a [u32]);

fn bidirectional(
    pcc: &Pcc,
    name: &[u8; 4],
    group: u32,
    state: u32,
    legs: &[Leg],
) -> anyhow::Result<Record> {
    let associations = [
        association(100, [10, 0, 0x7f00_0001, group], 300 - 100 * group),
        object(40, &[0, 0x0008_0000 | group, 0x7f00_0001]),
    ];
    round(pcc, name, &associations, state, |forward, reverse| {
        let leg = |(id, &(is_reverse, opposite, labels)): (u32, &Leg)| {
            let flags = if is_reverse {
                REVERSE | reverse
            } else {
                forward
            };
            let opposite = Vec::from_iter(opposite.map(|id| tlv(63, &[0, id])));
            [path_attrib(flags, id, &opposite), ero(labels)]
        };
        (1..).zip(legs).flat_map(leg).collect()
    })
}

/// The headend plays H1 for POL1, and then E1 for POL2. Label 1700n is the SID of Mn.
#[test]
fn a3_opposite_direction_tunnels() -> Outcome {
    let net = headend().start()?;
    let pcc = net.pcc(HEADEND)?;
    let cp1: [Leg; 4] = [
        (false, Some(3), &[16002, 17002, 16009]),
        (false, Some(4), &[16003, 17004, 16009]),
        (true, Some(1), &[17002, 16002, 16001]),
        (true, Some(2), &[17004, 16003, 16001]),
    ];
    let (via_m6, back) = (&[16004, 17006, 16009], &[17006, 16004, 16001]);

    bidirectional(&pcc, b"P1C1", 1, ACTIVE, &cp1)?;
    let unpaired = (false, None, &[16002, 17008, 16009][..]);
    bidirectional(
        &pcc,
        b"P1C2",
        2,
        UP,
        &[(false, Some(3), via_m6), unpaired, (true, Some(1), back)],
    )?;
    takes(&net, customer(), [(2, cp1[0].2), (3, cp1[1].2)])?;
    pcc.delete("P1C1")?;
    takes(&net, customer(), [(4, via_m6), (2, unpaired.2)])?;
    pcc.delete("P1C2")?;

    bidirectional(&pcc, b"P2C1", 1, ACTIVE, &cp1)?;
    let unpaired = (true, None, &[16003, 17008, 16001][..]);
    bidirectional(
        &pcc,
        b"P2C2",
        2,
        UP,
        &[(false, Some(3), via_m6), unpaired, (true, Some(1), back)],
    )?;
    pcc.delete("P2C1")?;
    takes(&net, customer(), [(4, via_m6)])?;
    Ok(())
}
