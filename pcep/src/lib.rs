//! PCEP wire format and session state machine, with no sockets and no clock.
