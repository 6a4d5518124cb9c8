//! The p4pcc P4 program, compiled for BMv2.
