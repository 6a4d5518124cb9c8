//! Link state: where it comes from, and how soon a port that returns is trusted again.

mod damper;
#[cfg(target_os = "linux")]
mod netlink;
#[cfg(target_os = "linux")]
mod watcher;

pub use damper::Damper;
#[cfg(target_os = "linux")]
pub use watcher::watch;

/// Without netlink every port counts as up.
#[cfg(not(target_os = "linux"))]
pub async fn watch(
    mut interfaces: tokio::sync::watch::Receiver<Vec<(u16, String)>>,
    events: tokio::sync::mpsc::Sender<(u16, bool)>,
) {
    if interfaces.wait_for(|list| !list.is_empty()).await.is_ok() {
        tracing::warn!("interfaces are watched only on Linux; their ports count as up");
    }
    events.closed().await;
}
