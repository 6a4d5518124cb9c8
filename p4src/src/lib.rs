//! The p4pcc P4 program, compiled for BMv2. `compile.sh` regenerates both files.

/// The device configuration that BMv2 runs.
pub const BMV2_JSON: &[u8] = include_bytes!("../build/p4pcc.json");

/// The program's `p4.config.v1.P4Info`, as binary protobuf.
pub const P4INFO: &[u8] = include_bytes!("../build/p4pcc.p4info.bin");
