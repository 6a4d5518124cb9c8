//! Direct and indexed counters.

use std::cell::Cell;

use p4runtime_proto::config;
use p4runtime_proto::v1::{self, update::Type};
use tonic::Status;

use super::schema;
use crate::program;

/// More would let a pipeline push exhaust memory.
const MAX_INDEXES: usize = 1 << 24;

#[derive(Clone, Default)]
pub struct Counter(Cell<v1::CounterData>);

impl Counter {
    pub fn count(&self, bytes: usize) {
        self.0.update(|data| v1::CounterData {
            byte_count: data.byte_count.wrapping_add(bytes as i64),
            packet_count: data.packet_count.wrapping_add(1),
        });
    }

    /// Like BMv2, gives packets and bytes whatever unit the program declares.
    pub fn get(&self) -> v1::CounterData {
        self.0.get()
    }

    pub fn set(&self, data: v1::CounterData) {
        self.0.set(data);
    }

    pub fn write(&self, kind: Type, data: Option<v1::CounterData>) -> Result<(), Status> {
        match kind {
            Type::Modify => self.set(data.unwrap_or_default()),
            Type::Delete => self.set(v1::CounterData::default()),
            _ => return Err(Status::invalid_argument("a counter cannot be inserted")),
        }
        Ok(())
    }
}

pub struct CounterArray {
    pub id: u32,
    pub cells: Vec<Counter>,
}

impl CounterArray {
    pub fn new(info: &config::Counter) -> program::Result<Self> {
        let size = (usize::try_from(info.size)
            .ok()
            .filter(|size| *size <= MAX_INDEXES))
        .ok_or_else(|| program::Error::Unsupported(format!("{} counters", info.size)))?;
        Ok(Self {
            id: schema::id(&info.preamble),
            cells: vec![Counter::default(); size],
        })
    }

    fn cell(&self, index: i64) -> Result<&Counter, Status> {
        let index =
            usize::try_from(index).map_err(|_| Status::invalid_argument("negative index"))?;
        (self.cells.get(index)).ok_or_else(|| Status::unknown("the index is out of range"))
    }

    pub fn write(&self, kind: Type, entry: &v1::CounterEntry) -> Result<(), Status> {
        let index = (entry.index).ok_or_else(|| Status::unimplemented("a write needs an index"))?;
        self.cell(index.index)?.write(kind, entry.data)
    }

    pub fn read(&self, index: Option<v1::Index>) -> Result<Vec<v1::CounterEntry>, Status> {
        let entry = |index| {
            Ok(v1::CounterEntry {
                counter_id: self.id,
                index: Some(v1::Index { index }),
                data: Some(self.cell(index)?.get()),
            })
        };
        match index {
            Some(one) => Ok(vec![entry(one.index)?]),
            None => (0..self.cells.len() as i64).map(entry).collect(),
        }
    }
}
