//! A network of six nodes, and two instances of a tree across it.
//!
//! ```text
//! r ── t ── b ── n ── x        r is the root, t a transit node and b a bud.
//! │              │             n does not replicate; x and y are leaves.
//! └───────────── y
//! ```
//!
//! Odd instances reach y through n, and even ones directly. Unicast avoids the link r-y.

use super::*;

pub const RECEIVERS: [(&str, u32); 3] = [("b", HOST), ("x", HOST), ("y", HOST)];
/// The replication nodes below the root, each after those that it sends to.
pub const UPWARD: [&str; 4] = ["x", "y", "b", "t"];

pub fn topology() -> Topology {
    Topology::of("r-t t-b b-n n-x n-y r-y")
        .cost("r", "y", 100)
        .not_replicating("n")
}

/// r steers [`streams`] into the policy named "tv".
pub fn builder() -> Builder {
    let steer = |builder: Builder, packet: Packet| {
        builder.multicast("r", packet.ip.source, packet.ip.destination, "tv")
    };
    let builder = network(topology()).config("n", "p2mp.enabled = false");
    streams().into_iter().fold(builder, steer)
}

pub fn streams() -> [Packet; 2] {
    [video().flow(1), video_v6().flow(2)]
}

pub fn send(net: &Network) -> anyhow::Result<Capture> {
    net.send("r", HOST, streams())
}

/// From a node to its neighbour.
pub fn link(from: &str, to: &str) -> Route {
    let topology = topology();
    let link = topology.adjacency(from, to);
    Route::adjacency(link.local.address, link.remote.address)
}

#[derive(Clone, Copy)]
pub struct Instance {
    pub tree: u32,
    pub id: u16,
}

impl Instance {
    pub fn next(self) -> Self {
        Self {
            id: self.id + 1,
            ..self
        }
    }

    pub fn label(self, node: &str) -> u32 {
        30_000 + 100 * u32::from(self.id) + u32::from(topology()[node].number)
    }

    /// The candidate path, naming this instance and all leaves.
    pub fn path(self) -> TreePath {
        let topology = topology();
        TreePath::new("tv", topology["r"].router_id)
            .tree_id(self.tree)
            .instance(self.id)
            .leaves(
                LeafType::ReplaceAll,
                RECEIVERS.map(|(leaf, _)| topology[leaf].router_id),
            )
    }

    /// A node's segment, as yet without branches.
    pub fn bare(self, node: &str, role: Role) -> Segment {
        Segment::new("tv", role, self.label(node)).tree(
            topology()["r"].router_id,
            self.tree,
            self.id,
        )
    }

    pub fn segment(self, node: &str) -> Segment {
        let to = |next| link(node, next).labels([self.label(next)]);
        let across_n = |leaf| Route::of([topology()[leaf].sid, self.label(leaf)]);
        let is_odd = self.id % 2 == 1;
        match node {
            "r" if is_odd => self.bare(node, Role::Head).branch(to("t")),
            "r" => self.bare(node, Role::Head).branch(to("t")).branch(to("y")),
            "t" => self.bare(node, Role::Transit).branch(to("b")),
            "b" if is_odd => self
                .bare(node, Role::Bud)
                .branch(across_n("x"))
                .branch(across_n("y")),
            "b" => self.bare(node, Role::Bud).branch(across_n("x")),
            _ => self.bare(node, Role::Leaf),
        }
    }

    /// Creates the segments below the root.
    pub fn download(self, net: &Network) -> anyhow::Result<()> {
        for node in UPWARD {
            let report = net.pcc(node)?.install(&self.segment(node))?;
            ensure!(report.cci == self.segment(node).record().cci, "{report:?}");
            ensure!(
                state(&report) == (self.id, false, Operational::Up),
                "{report:?}"
            );
            ensure!(report.associations.is_empty(), "{report:?}");
        }
        Ok(())
    }

    /// Creates the whole tree and activates it.
    pub fn install(self, net: &Network) -> anyhow::Result<()> {
        self.download(net)?;
        net.pcc("r")?
            .install(&self.path().segment(self.segment("r")).active())
            .map(drop)
    }
}
