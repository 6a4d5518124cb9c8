//! The PCEP wire format and session state machine, with no sockets and no clock.
//!
//! [`Message`] is the way in: [`decode`] reads one, [`Message::encode`] writes one, and [`Session`]
//! does both for one TCP connection. The codec makes the checks that need nothing but the message.
//! Whatever depends on the peer or on state is left to the caller.
//!
//! ```
//! use p4pcc_pcep::{Label, Message, Path, Record, Srp, SrpId, Subobject, decode};
//!
//! let label = Label::new(16002).unwrap();
//! let update = Message::Update(vec![Record {
//!     srp: Some(Srp { id: SrpId(7), ..Srp::default() }),
//!     paths: vec![Path { attrib: None, ero: vec![Subobject::label(label)] }],
//!     ..Record::default()
//! }]);
//! let mut bytes = Vec::new();
//! update.encode(&mut bytes).unwrap();
//! assert_eq!(decode(&bytes).unwrap(), [update]);
//! ```
//!
//! Lists that are nearly always empty are [`ThinVec`]s, which cost one word.

#[macro_use]
mod wire;

mod code;
mod id;
mod message;
mod object;
mod session;
mod value;

pub use code::{ErrorCode, LspErrorCode};
pub use id::*;
pub use message::*;
pub use object::*;
pub use session::{Down, Event, Session, Verdict};
pub use thin_vec::ThinVec;
pub use value::{Name, Octets, Real};

/// The TCP port of a PCE (RFC 5440 §5).
pub const PORT: u16 = 4189;
