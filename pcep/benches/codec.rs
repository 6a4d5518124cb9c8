//! The cost of one policy on the wire: `cargo bench -p p4pcc-pcep --features bench`.

use std::hint::black_box;
use std::net::IpAddr;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use p4pcc_pcep::*;

/// A PCInitiate of a policy with this many weighted paths of four labels.
fn initiate(paths: u32) -> Message {
    let (headend, endpoint) = (IpAddr::from([192, 0, 2, 1]), IpAddr::from([192, 0, 2, 9]));
    let path = |id| Path {
        attrib: Some(PathAttrib {
            id: PathId(id),
            weight: Some(id),
            ..PathAttrib::default()
        }),
        ero: (16000 + id..)
            .take(4)
            .filter_map(Label::new)
            .map(Subobject::label)
            .collect(),
    };
    Message::Initiate(vec![Record {
        srp: Some(Srp::new(SrpId(1), PathSetupType::Sr)),
        lsp: Lsp {
            name: Some("gold".into()),
            delegate: true,
            ..Lsp::default()
        },
        associations: vec![Association::sr_policy(headend, Color(100), endpoint)],
        paths: (1..=paths).map(path).collect(),
        ..Record::default()
    }])
}

fn codec(criterion: &mut Criterion) {
    for paths in [1, 4, 64] {
        let (message, mut bytes) = (initiate(paths), Vec::new());
        message.encode(&mut bytes).unwrap();
        let mut group = criterion.benchmark_group(format!("paths={paths}"));
        group.throughput(Throughput::Bytes(bytes.len() as u64));
        group.bench_function("decode", |b| b.iter(|| decode(black_box(&bytes))));
        group.bench_function("encode", |b| {
            b.iter(|| {
                bytes.clear();
                black_box(&message).encode(&mut bytes)
            })
        });
    }
}

criterion_group!(benches, codec);
criterion_main!(benches);
