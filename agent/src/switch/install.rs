//! Getting the right pipeline onto the switch, without disturbing one that is already there.

use p4runtime_proto::config::P4Info;
use p4runtime_proto::v1::get_forwarding_pipeline_config_request::ResponseType;
use p4runtime_proto::v1::packet_replication_engine_entry::Type as Replication;
use p4runtime_proto::v1::set_forwarding_pipeline_config_request::Action;
use p4runtime_proto::v1::{self, Entity, ForwardingPipelineConfig, Update, entity, update};
use tonic::Code;
use tracing::info;

use super::{Client, Error, PipelineSource};

const DELETE_BATCH: usize = 500;

/// Returns the P4Info of the pipeline that the switch then runs.
pub async fn ensure(client: &Client, source: &PipelineSource) -> Result<P4Info, Error> {
    let Some(ours) = source.to_push() else {
        return keep(client, source.p4info()).await;
    };
    let theirs = client.pipeline(ResponseType::CookieOnly).await?;
    if theirs.and_then(|pipeline| pipeline.cookie) != ours.cookie {
        push(client, &ours).await?;
        info!("pushed the pipeline to the switch");
    }
    ours.p4info.ok_or(Error::NoPipeline)
}

/// `None` if the switch has no pipeline, which BMv2 may also say with an empty one.
async fn running(client: &Client) -> Result<Option<ForwardingPipelineConfig>, Error> {
    let theirs = client.pipeline(ResponseType::P4infoAndCookie).await?;
    Ok(theirs.filter(|pipeline| *pipeline != ForwardingPipelineConfig::default()))
}

/// `fallback` serves a switch that runs a pipeline but cannot describe it.
async fn keep(client: &Client, fallback: Option<&P4Info>) -> Result<P4Info, Error> {
    let theirs = match running(client).await {
        Err(Error::Refused {
            code: Code::Unimplemented,
            ..
        }) if fallback.is_some() => None,
        theirs => theirs?.ok_or(Error::NoPipeline)?.p4info,
    };
    (theirs.filter(|p4info| !p4info.tables.is_empty()))
        .or_else(|| fallback.cloned())
        .ok_or(Error::NoPipeline)
}

async fn push(client: &Client, pipeline: &ForwardingPipelineConfig) -> Result<(), Error> {
    // A pipeline that will be refused must not cost the old one its multicast.
    match client.set_pipeline(Action::Verify, pipeline).await {
        Ok(())
        | Err(Error::Refused {
            code: Code::Unimplemented,
            ..
        }) => {}
        Err(error) => return Err(error),
    }
    // After VERIFY, a Read kills a BMv2 that has no pipeline.
    if running(client).await?.is_some() {
        // BMv2 keeps these through a push but forgets it has them, and later sends each copy twice.
        delete_all(client, Replication::CloneSessionEntry(Default::default())).await?;
        delete_all(client, Replication::MulticastGroupEntry(Default::default())).await?;
    }

    match client.set_pipeline(Action::VerifyAndCommit, pipeline).await {
        // BMv2 lets any device id win arbitration, and first looks at it here.
        Err(Error::Refused { message, .. }) if message.contains("assign device") => {
            let (id, said) = (client.device_id, message);
            Err(Error::NoDevice { id, said })
        }
        outcome => outcome,
    }
}

async fn delete_all(client: &Client, wildcard: Replication) -> Result<(), Error> {
    let wildcard = v1::PacketReplicationEngineEntry {
        r#type: Some(wildcard),
    };
    let entity = Some(entity::Entity::PacketReplicationEngineEntry(wildcard));
    let found = match client.read(vec![Entity { entity }]).await {
        // The old pipeline was saved but never committed.
        Err(Error::Refused {
            code: Code::FailedPrecondition,
            ..
        }) => return Ok(()),
        found => found?,
    };
    let delete = |entity: &Entity| Update {
        r#type: update::Type::Delete.into(),
        entity: Some(entity.clone()),
    };
    for batch in found.chunks(DELETE_BATCH) {
        let failed = client.write(batch.iter().map(delete)).await?;
        if let Some((_, error)) = failed.iter().find(|(_, e)| e.code != Code::NotFound) {
            return Err(Error::Refused {
                call: "to delete the old pipeline's multicast state",
                code: error.code,
                message: error.message.escape_debug().to_string(),
            });
        }
    }
    Ok(())
}
