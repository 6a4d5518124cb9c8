//! An embedded P4Runtime switch that interprets BMv2 JSON.
