//! Limits, and a PCE that floods, stalls or stops reading.

use p4pcc_pcep::{ErrorCode, Message, PlspId};

use super::await_shares;
use crate::support::*;

fn named(name: &str) -> Policy {
    Policy::new(name, ip("192.0.2.9"))
}

#[test]
fn a_request_at_a_limit_is_taken_and_one_past_it_changes_nothing() -> Outcome {
    let net = headend().config(HEADEND, "limits.lsps = 4").start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&gold().path(1, [16004]))?;
    let traffic = net.traffic(HEADEND, 1, customer().flows(8))?;
    let paths = |count| (0..count).fold(named("paths"), |p, n| p.path(1, [16002, 17000 + n]));
    let labels = |count| named("labels").path(1, vec![16002; count]);
    let name = |length| named(&"n".repeat(length)).path(1, [16002]);

    for (past, code, at) in [
        (
            paths(65),
            ErrorCode::UNSUPPORTED_MULTIPATH_CAPABILITY,
            Some(paths(64)),
        ),
        (
            labels(13),
            ErrorCode::UNSUPPORTED_NUMBER_OF_SR_ERO_SUBOBJECTS,
            Some(labels(12)),
        ),
        (
            name(256),
            ErrorCode::UNACCEPTABLE_INSTANTIATION_PARAMETERS,
            Some(name(255)),
        ),
        (name(1), ErrorCode::LSP_LIMIT_REACHED, None),
    ] {
        let before = net.snapshot()?;
        assert_eq!(pcc.ask(past.initiate())?.refusal()?, code);
        assert_eq!(net.snapshot()?, before);
        at.map(|policy| pcc.install(&policy)).transpose()?;
    }

    pcc.delete("labels")?;
    pcc.install(&name(1))?;
    traffic.stop()?.exactly_once_at(&[(HEADEND, 4)])?;
    Ok(())
}

#[test]
fn a_flood_of_errors_or_a_message_that_stalls_ends_only_the_session() -> Outcome {
    let net = headend()
        .config(HEADEND, "limits.errors-per-second = 5")
        .start()?;
    let pcc = net.pcc(HEADEND)?;
    pcc.install(&gold().path(1, [16004]))?;
    let traffic = net.traffic(HEADEND, 1, customer().flows(8))?;
    let unknown = deletion(PlspId::new(999).context("an id")?);

    for answer in pcc.ask_all(vec![unknown.clone(); 8])? {
        assert_eq!(answer.refusal()?, ErrorCode::UNKNOWN_PLSP_ID);
    }
    let mut hasty = full_open();
    (hasty.keepalive, hasty.dead_timer) = (1, 3);
    net.pce.set_open(Some(hasty));
    pcc.submit(pcc.prepare(vec![unknown; 5000])?);
    pcc.await_end()?;
    net.agent(HEADEND).await_log("limits.errors-per-second")?;

    let pcc = net.pcc(HEADEND)?;
    net.pce.set_open(Some(full_open()));
    pcc.stop_keepalives();
    pcc.send_bytes(&[0x20, 12, 0xff, 0xfc, 33, 0x10]);
    pcc.await_end()?;
    net.agent(HEADEND).await_log("dead timer")?;

    traffic.stop()?.exactly_once_at(&[(HEADEND, 4)])?;
    net.pcc(HEADEND)?.update(&gold().path(1, [16002]))?;
    await_shares(&net, &[(2, 1)])?;
    Ok(())
}

/// The most memory that the agent has had so far, in bytes.
fn peak_memory(agent: &Agent) -> Option<usize> {
    let id = agent.with_process(|process| Ok(process.id())).ok()?;
    let status = std::fs::read_to_string(format!("/proc/{id}/status")).ok()?;
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(kib.trim_end_matches("kB").trim().parse::<usize>().ok()? << 10)
}

#[test]
fn a_pce_that_floods_and_reads_nothing_neither_grows_memory_nor_starves_another() -> Outcome {
    const FLOOD: usize = 64 << 20;
    let other = Pce::new()?;
    let net = headend()
        .config(HEADEND, "limits.name-length = 4096")
        .also_pce(&other, "keepalive = 1\ndead-timer = 60")
        .start()?;
    let (agent, pcc) = (net.agent(HEADEND), net.pcc(HEADEND)?);
    let bystander = net.pcc_at(&other, HEADEND)?;
    // Large requests with large answers fill the sockets soon.
    let name = "n".repeat(4096);
    let id = pcc.install(&named(&name).path(1, [16002]))?.lsp.plsp_id;
    let update = |label| named(&name).path(1, [16002, label]).update(id);
    let updates = pcc.prepare((17000..17100).map(update))?.bytes;
    let before = peak_memory(agent);

    pcc.set_reading(false);
    (0..FLOOD / updates.len()).for_each(|_| pcc.send_bytes(&updates));
    bystander.install(&gold().path(1, [16004]))?;
    await_shares(&net, &[(4, 1)])?;

    // Reports of the flood's updates stand in for keepalives, until back-pressure stops it.
    let keepalives = || {
        let messages = bystander.messages().into_iter();
        messages.filter(|m| *m == Message::Keepalive).count()
    };
    let earlier = keepalives();
    eventually(|| {
        ensure!(keepalives() > earlier + 1, "the other PCE hears nothing");
        Ok(())
    })?;
    assert!(!agent.log().contains("session is down"));
    match before.zip(peak_memory(agent)) {
        Some((before, after)) => assert!(after - before < FLOOD / 4, "{before} to {after}"),
        None => skipped("the agent's memory cannot be read from /proc"),
    }
    Ok(())
}
