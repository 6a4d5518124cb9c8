//! One path of a policy, or one branch of a replication segment.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use p4pcc_pcep::{
    Color, ForwardClass, Label, Nai, OppositePath, Path, PathAttrib, PathId, Subobject,
};

use crate::packet::as_v6;

/// A segment list and its PATH-ATTRIB. An array or a vector of labels or of SRv6 SIDs converts
/// into one. Unless it is given a Path ID, it gets its position, from 1.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Route {
    pub attrib: PathAttrib,
    pub ero: Vec<Subobject>,
}

impl Route {
    /// `Route::of([16002, 16009])`, to go on from.
    pub fn of(segments: impl Into<Self>) -> Self {
        segments.into()
    }

    /// Starts with a NAI and no SID.
    pub fn nai(nai: Nai) -> Self {
        vec![Subobject::nai(nai)].into()
    }

    pub fn node(address: IpAddr) -> Self {
        Self::nai(match address {
            IpAddr::V4(address) => Nai::Ipv4Node(address),
            IpAddr::V6(address) => Nai::Ipv6Node(address),
        })
    }

    pub fn adjacency(local: IpAddr, remote: IpAddr) -> Self {
        Self::nai(match (local, remote) {
            (IpAddr::V4(local), IpAddr::V4(remote)) => Nai::Ipv4Adjacency { local, remote },
            _ => Nai::Ipv6Adjacency {
                local: as_v6(local),
                remote: as_v6(remote),
            },
        })
    }

    /// An adjacency of which only the neighbour's address is known.
    pub fn via(next_hop: IpAddr) -> Self {
        Self::adjacency(unspecified(next_hop), next_hop)
    }

    /// A constituent of a composite candidate path: a colour and an empty ERO.
    pub fn color(color: u32) -> Self {
        let mut route = Self::default();
        route.attrib.color = Some(Color(color));
        route
    }

    /// Appends labels.
    ///
    /// # Panics
    /// If one does not fit in 20 bits.
    pub fn labels(mut self, labels: impl IntoIterator<Item = u32>) -> Self {
        self.ero
            .extend(labels.into_iter().map(label).map(Subobject::label));
        self
    }

    pub fn id(mut self, id: u32) -> Self {
        self.attrib.id = PathId(id);
        self
    }

    pub fn weight(mut self, weight: u32) -> Self {
        self.attrib.weight = Some(weight);
        self
    }

    pub fn class(mut self, class: u8) -> Self {
        self.attrib.forward_class = Some(ForwardClass::new(class));
        self
    }

    pub fn reverse(mut self) -> Self {
        self.attrib.reverse = true;
        self
    }

    pub fn opposite(mut self, ids: impl IntoIterator<Item = u32>) -> Self {
        let opposite = |id| OppositePath {
            id: PathId(id),
            ..Default::default()
        };
        self.attrib.opposite.extend(ids.into_iter().map(opposite));
        self
    }

    pub fn protected_by(mut self, ids: impl IntoIterator<Item = u32>) -> Self {
        self.attrib
            .backup
            .get_or_insert_default()
            .paths
            .extend(ids.into_iter().map(PathId));
        self
    }

    pub fn pure_backup(mut self) -> Self {
        self.attrib.backup.get_or_insert_default().pure = true;
        self
    }
}

impl From<Vec<Subobject>> for Route {
    fn from(ero: Vec<Subobject>) -> Self {
        Self {
            ero,
            ..Self::default()
        }
    }
}

impl From<Vec<u32>> for Route {
    fn from(labels: Vec<u32>) -> Self {
        Self::default().labels(labels)
    }
}

impl From<Vec<Ipv6Addr>> for Route {
    fn from(sids: Vec<Ipv6Addr>) -> Self {
        Vec::from_iter(sids.into_iter().map(Subobject::srv6)).into()
    }
}

impl<T, const N: usize> From<[T; N]> for Route
where
    Vec<T>: Into<Self>,
{
    fn from(segments: [T; N]) -> Self {
        Vec::from(segments).into()
    }
}

impl From<Route> for Path {
    fn from(route: Route) -> Self {
        Self {
            attrib: Some(route.attrib),
            ero: route.ero,
        }
    }
}

pub(super) fn numbered(routes: &[Route]) -> Vec<Path> {
    let number = |(position, route): (u32, &Route)| match route.attrib.id {
        PathId(0) => route.clone().id(position).into(),
        _ => route.clone().into(),
    };
    (1..).zip(routes).map(number).collect()
}

#[track_caller]
pub(super) fn label(value: u32) -> Label {
    Label::new(value).expect("a label of 20 bits")
}

/// The unspecified address of the same family.
pub(super) fn unspecified(like: IpAddr) -> IpAddr {
    match like {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}
