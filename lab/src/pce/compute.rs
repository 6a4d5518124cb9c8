//! Paths that a PCC leaves to the PCE.

use std::net::IpAddr;

use p4pcc_pcep::{EndPoints, MultipathFlags, NoPath, Open, Path, PathSetupType, Reply, Request};

use super::Route;
use super::route::numbered;
use crate::topology::Topology;

const MAX_PATHS: usize = 8;

/// The equal-cost shortest paths as node SIDs, as many and as long as the PCC takes.
pub(super) fn shortest(
    topology: &Topology,
    from: &str,
    to: IpAddr,
    setup: Option<PathSetupType>,
    pcc: &Open,
) -> Vec<Path> {
    let Some(to) = topology.owner(to) else {
        return Vec::new();
    };
    let limit = pcc.multipath.map_or(1, |can| match can.max_paths {
        0 => MAX_PATHS,
        count => MAX_PATHS.min(count.into()),
    });
    let msd = pcc
        .sr()
        .filter(|can| !can.unlimited_msd)
        .map_or(usize::MAX, |can| can.msd.into());
    let route = |nodes: Vec<&str>| -> Route {
        // The last node's SID alone follows shortest paths too.
        let nodes = if nodes.len() > msd {
            vec![to.name.as_str()]
        } else {
            nodes
        };
        let nodes = nodes.into_iter().map(|node| &topology[node]);
        match setup {
            Some(PathSetupType::Srv6) => Vec::from_iter(nodes.map(|node| node.end_sid)).into(),
            _ => Vec::from_iter(nodes.map(|node| node.sid)).into(),
        }
    };
    let mut routes = Vec::from_iter(
        topology
            .shortest_paths(from, &to.name, limit)
            .into_iter()
            .map(route),
    );
    routes.dedup();
    let mut paths = numbered(&routes);
    if pcc.multipath.is_none() {
        paths.iter_mut().for_each(|path| path.attrib = None);
    }
    paths
}

/// Whether the PCC takes several paths with weights.
pub(super) fn takes_weights(pcc: &Open) -> bool {
    pcc.multipath
        .is_some_and(|can| can.flags.contains(MultipathFlags::WEIGHT))
}

/// Answers a node's request with shortest paths, or with NO-PATH. Constraints are not looked at.
pub fn reply(topology: &Topology, node: &str, pcc: &Open, request: &Request) -> Reply {
    let paths = match request.end_points[..] {
        [EndPoints::P2p { destination, .. }] => {
            shortest(topology, node, destination, request.rp.path_setup, pcc)
        }
        _ => Vec::new(),
    };
    Reply {
        rp: request.rp.clone(),
        lsp: request.lsp.clone(),
        no_path: paths.is_empty().then(NoPath::default),
        paths,
        ..Reply::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::ip;
    use crate::pce::full_open;

    #[test]
    fn a_reply_keeps_to_what_the_pcc_can_do() {
        let topology = Topology::of("a-b a-c b-d c-d");
        let ask = |destination, msd, is_multipath: bool| {
            let mut open = full_open();
            open.path_setup.as_mut().unwrap().sr.as_mut().unwrap().msd = msd;
            open.multipath = open.multipath.filter(|_| is_multipath);
            let end_points = vec![EndPoints::P2p {
                source: ip("192.0.2.1"),
                destination,
            }];
            reply(
                &topology,
                "a",
                &open,
                &Request {
                    end_points,
                    ..Request::default()
                },
            )
        };
        let d = topology["d"].router_id;

        assert_eq!(
            ask(d, 2, true).paths,
            numbered(&[[16002, 16004].into(), [16003, 16004].into()])
        );
        assert_eq!(ask(d, 1, true).paths, numbered(&[[16004].into()]));
        assert_eq!(
            ask(d, 2, false).paths,
            [Path {
                attrib: None,
                ero: Route::of([16002, 16004]).ero
            }]
        );
        assert!(
            ask(d, 2, true).no_path.is_none() && ask(ip("192.0.2.99"), 2, true).no_path.is_some()
        );
    }
}
