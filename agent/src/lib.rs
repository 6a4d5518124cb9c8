//! A PCEP client that programs a P4 switch with SR policies and SR P2MP trees.

mod config;
#[doc(hidden)]
pub mod text;
