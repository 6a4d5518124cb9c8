//! A scripted PCE, test networks, demo and benchmark for p4pcc.
