//! Where the pipeline comes from, and what a target profile changes.

use std::fs;

use p4runtime_proto::config::P4Info;
use p4runtime_proto::v1::{
    self, entity::Entity, packet_replication_engine_entry::Type, replica::PortKind,
};
use prost::Message;

use super::*;

const FROM_FILES: &str = "switch = { p4info = 'ported.p4info', device-config = 'ported.bin' }";

/// The pipeline as another compiler might give it: other table ids and sizes, and another binary.
fn write_port(agent: &Agent, change: impl FnOnce(&mut P4Info)) -> Outcome {
    let mut info = p4info()?;
    let route = info.tables.iter_mut().find(|table| {
        table
            .preamble
            .as_ref()
            .is_some_and(|named| named.alias == "ipv4_route")
    });
    let route = route.context("no ipv4_route")?;
    route.size = 1000;
    route.preamble.get_or_insert_default().id ^= 0xff;
    change(&mut info);
    fs::write(
        agent.directory().join("ported.p4info"),
        info.encode_to_vec(),
    )?;
    Ok(fs::write(
        agent.directory().join("ported.bin"),
        [p4pcc_pipeline::BMV2_JSON, b"\n"].concat(),
    )?)
}

fn route_capacity(agent: &Agent) -> Outcome<Value> {
    let switch = agent.show("switch")?;
    let mut tables = switch["tables"].as_array().into_iter().flatten();
    Ok(tables
        .find(|table| table["name"] == "ipv4_route")
        .context("not shown")?["capacity"]
        .clone())
}

#[test]
fn a_pipeline_from_files_is_pushed_and_can_then_be_kept() -> Outcome {
    let net = headend().config(HEADEND, FROM_FILES).build()?;
    let (agent, switch) = (net.agent(HEADEND), net.switch(HEADEND));
    write_port(agent, |_| {})?;
    switch.boot()?;

    net.restart(HEADEND)?.install(&gold().path(1, [16002]))?;
    assert_eq!(route_capacity(agent)?, 1000);
    let cookie = switch.client()?.cookie()?;

    // Now only the switch knows the ids.
    let traffic = net.traffic(HEADEND, 1, customer().flows(4))?;
    agent.edit_config(|config| {
        let switch = config["switch"].as_table_mut().unwrap();
        switch.retain(|key, _| !["p4info", "device-config"].contains(&key));
        switch.insert("pipeline".into(), "keep".into());
    })?;
    let pcc = net.restart(HEADEND)?;
    traffic.stop()?.exactly_once_at(&[(HEADEND, 2)])?;
    assert_eq!(
        (route_capacity(agent)?, switch.client()?.cookie()?),
        (1000.into(), cookie)
    );
    pcc.update(&gold().path(1, [16003]))?;
    net.send(HEADEND, 1, [customer()])?
        .exactly_once_at(&[(HEADEND, 3)])?;
    Ok(())
}

#[test]
fn an_agent_that_may_not_push_uses_only_a_pipeline_that_another_loaded() -> Outcome {
    let net = headend()
        .config(HEADEND, "switch.pipeline = 'keep'")
        .launch()?;
    let (agent, switch) = (net.agent(HEADEND), net.switch(HEADEND));

    agent.await_log("the switch has no pipeline")?;
    assert!(table(agent, "switch")?.contains("the switch has no pipeline"));
    assert_eq!(switch.client()?.cookie()?, None);

    agent.kill();
    switch.boot()?;
    let mut loader = switch.client()?;
    assert!(loader.arbitrate(1)?);
    loader.push_pipeline(77)?;
    net.restart(HEADEND)?;

    net.send(HEADEND, 1, [routed()])?.exactly_once()?;
    assert_eq!(switch.client()?.cookie()?, Some(77));
    Ok(())
}

#[test]
fn a_p4info_that_lacks_a_name_is_refused_at_start() -> Outcome {
    let net = headend().config(HEADEND, FROM_FILES).build()?;
    let (agent, switch) = (net.agent(HEADEND), net.switch(HEADEND));
    switch.boot()?;
    type Flaw = fn(&mut P4Info);
    let flaws: [(Flaw, _); 3] = [
        (
            |info| {
                info.tables
                    .retain(|table| table.match_fields[0].name != "dscp")
            },
            "table `dscp_class`",
        ),
        (
            |info| {
                info.actions
                    .retain(|action| action.params.iter().all(|param| param.name != "s8"))
            },
            "action `encaps_8`",
        ),
        (
            |info| info.controller_packet_metadata.clear(),
            "header `packet_in`",
        ),
    ];

    for (flaw, name) in flaws {
        write_port(agent, flaw)?;
        agent.start()?;

        assert_eq!(
            agent.with_process(|process| process.wait())?.code(),
            Some(1)
        );
        assert!(agent.await_log(name)?.contains("ported.p4info"));
        assert_eq!(switch.client()?.cookie()?, None);
        let check = agent_program()
            .command()
            .args(["check", "--config"])
            .arg(agent.config_path())
            .output()?;
        assert!(!check.status.success() && String::from_utf8(check.stderr)?.contains(name));
    }
    Ok(())
}

#[test]
fn the_profile_decides_what_is_written() -> Outcome {
    // Members and their weights, and whether replicas have the newer port field.
    let cases: [(_, &[i32], _); 3] = [
        ("{ groups = 'one-shot', replica-port = 'port' }", &[], true),
        ("{ groups = 'members' }", &[1, 3], false),
        (
            "{ groups = 'members', weights = false, batch-size = 1 }",
            &[1, 1, 1, 1],
            false,
        ),
    ];
    for (profile, weights, has_new_field) in cases {
        let net = headend()
            .target(Target::Bmv2)
            .config(HEADEND, &format!("switch.profile = {profile}"))
            .start()?;
        let (pcc, switch) = (net.pcc(HEADEND)?, net.switch(HEADEND));
        let before = switch.entities()?;

        pcc.install(&gold().path(1, [16002]).path(3, [16003]))?;
        pcc.install(&Segment::new("transit", Role::Transit, 30_000).branch([16002, 30_002]))?;

        net.send(HEADEND, 1, customer().flows(600))?
            .ports(HEADEND)
            .expect_within(7.0, [(2, 1), (3, 3)])?;
        net.send(HEADEND, 1, [customer().under([30_000])])?
            .exactly_once_at(&[(HEADEND, 2)])?;
        let (mut members, mut fields) = (Vec::new(), Vec::new());
        for (_, written) in switch.entities()?.minus(&before).iter() {
            match &written.entity {
                Some(Entity::ActionProfileGroup(group)) => {
                    members.extend(group.members.iter().map(|member| member.weight))
                }
                Some(Entity::PacketReplicationEngineEntry(v1::PacketReplicationEngineEntry {
                    r#type: Some(Type::MulticastGroupEntry(group)),
                })) => {
                    fields.extend(
                        group
                            .replicas
                            .iter()
                            .map(|replica| matches!(replica.port_kind, Some(PortKind::Port(_)))),
                    );
                }
                _ => {}
            }
        }
        members.sort_unstable();
        assert_eq!(
            (&members[..], fields),
            (weights, vec![has_new_field]),
            "{profile}"
        );
    }
    Ok(())
}
