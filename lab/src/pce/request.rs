//! Requests, and what answers them.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use p4pcc_pcep::{
    EndPoints, ErrorCode, ErrorRecord, Lsp, Message, Operational, PlspId, Record, Srp, SrpId,
};

/// Something to ask of a PCC.
///
/// Its SRP-ID is 0 and the PCC's own address is unspecified: [`Pcc::ask`](super::Pcc::ask) fills
/// both in.
pub trait Intent {
    fn record(&self) -> Record;

    /// The request with any change: `gold().edit(|record| record.lsp.priority = Some(1))`.
    fn edit(&self, change: impl FnOnce(&mut Record)) -> Record {
        let mut record = self.record();
        change(&mut record);
        record
    }

    fn initiate(&self) -> Message {
        Message::Initiate(vec![self.record()])
    }

    fn update(&self, id: PlspId) -> Message {
        Message::Update(vec![self.edit(|record| {
            record.lsp.plsp_id = id;
            // A PCUpd names no ends but the leaves of a tree (RFC 8231 §6.2).
            record
                .end_points
                .retain(|ends| matches!(ends, EndPoints::P2mp { .. }));
        })])
    }
}

impl Intent for Record {
    fn record(&self) -> Record {
        self.clone()
    }
}

/// The PCInitiate that deletes an LSP, or with PLSP-ID 0 all of them (RFC 8281 §5.4).
pub fn deletion(id: PlspId) -> Message {
    Message::Initiate(vec![Record {
        srp: Some(Srp {
            remove: true,
            ..Srp::default()
        }),
        lsp: Lsp {
            plsp_id: id,
            delegate: true,
            ..Lsp::default()
        },
        ..Record::default()
    }])
}

/// The first message that carried a request's SRP-ID.
#[derive(Clone, Debug)]
pub enum Answer {
    Report(Arc<Record>),
    Error(Arc<ErrorRecord>),
}

impl Answer {
    /// Fails if the request was refused.
    pub fn report(self) -> Result<Record> {
        match self {
            Self::Report(report) => Ok(Arc::unwrap_or_clone(report)),
            Self::Error(error) => {
                let codes = error.errors.iter().map(|error| error.code.to_string());
                bail!("refused with error {}", Vec::from_iter(codes).join(", "))
            }
        }
    }

    /// Fails unless the LSP is reported UP or ACTIVE.
    pub fn up(self) -> Result<Record> {
        let report = self.report()?;
        let Lsp {
            operational, error, ..
        } = report.lsp;
        let cause = error.map(|code| format!(": {code}")).unwrap_or_default();
        ensure!(
            matches!(operational, Operational::Up | Operational::Active),
            "reported {operational:?}{cause}"
        );
        ensure!(error.is_none(), "failed{cause}");
        Ok(report)
    }

    /// Fails if the request was not refused.
    pub fn refusal(self) -> Result<ErrorCode> {
        match &self {
            Self::Error(error) if !error.errors.is_empty() => Ok(error.errors[0].code),
            _ => bail!("expected a PCErr, got {self:?}"),
        }
    }
}

/// Requests that are encoded and not yet sent, so that a benchmark can time the PCC alone.
#[derive(Debug, Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    pub ids: Vec<SrpId>,
}

/// Puts the PCC's router ids where a request leaves its address unspecified.
pub(crate) fn address_to(record: &mut Record, router_ids: &[IpAddr]) {
    for association in &mut record.associations {
        if let (true, Some(id)) = (association.source.is_unspecified(), router_ids.first()) {
            association.source = *id;
        }
    }
    for ends in &mut record.end_points {
        if let EndPoints::P2p { source, .. } = ends
            && source.is_unspecified()
            && let Some(id) = router_ids
                .iter()
                .find(|id| id.is_ipv4() == source.is_ipv4())
        {
            *source = *id;
        }
    }
}
