//! A PCEP client that programs a P4 switch with SR policies and SR P2MP trees.

#![allow(dead_code, unused_imports)]

mod cli;
mod config;
mod control;
mod decode;
mod link;
mod logging;
mod metrics;
#[cfg(test)]
mod namespace;
mod neighbor;
mod pce;
mod runtime;
mod state;
mod switch;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod weights;

use std::ffi::OsString;
use std::process::ExitCode;

/// Runs the `p4pcc` command. `args` starts with the program's name.
pub fn main(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    cli::main(args)
}
