//! `p4pcc decode`.

use std::io::{self, Write};
use std::path::PathBuf;

pub fn run(_: &[PathBuf], _: bool, _: &mut impl Write, _: &mut impl Write) -> io::Result<bool> {
    Err(io::Error::other("this build has no decoder"))
}
