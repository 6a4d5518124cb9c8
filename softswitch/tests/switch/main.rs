//! Tests of the embedded switch. What it claims to do as BMv2 does is also run on BMv2.

mod arbitration;
mod bmv2;
mod build;
mod device;
mod differential;
mod entities;
mod forwarding;
mod frames;
mod instruments;
mod interfaces;
mod program;
mod refusals;
mod scale;

/// Written past the harness's capture, so that it is seen.
fn skip(why: &str) {
    use std::io::Write;
    writeln!(std::io::stderr().lock(), "SKIPPED: {why}").unwrap();
}

/// Makes two tests of each `async fn(Device)`: one on the embedded switch and one on BMv2.
macro_rules! on_both_switches {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::device::Device;

            #[tokio::test]
            async fn embedded() {
                super::$name(Device::embedded(Default::default()).await).await;
            }

            #[tokio::test]
            async fn bmv2() {
                if let Some(device) = Device::bmv2().await {
                    super::$name(device).await;
                }
            }
        }
    )+};
}
use on_both_switches;
