//! The cost of fitting one policy's weights into a group: `cargo bench -p p4pcc --features bench`.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use p4pcc::weights::{reduce, sticky};

const GROUP_SIZE: u32 = 128;

fn weights(criterion: &mut Criterion) {
    let many: Vec<u128> = (1..=64)
        .map(|path| path * 0x9e37_79b9 % (1 << 32))
        .collect();
    for (name, asked) in [
        ("4 equal", &[1; 4][..]),
        ("1:2:3:4", &[1, 2, 3, 4]),
        (
            "4 that fill the group",
            &[u32::MAX.into(), 1, 70_000, 900_000_000],
        ),
        ("64 uneven", &many),
    ] {
        criterion.bench_function(&format!("reduce {name}"), |bencher| {
            bencher.iter(|| reduce(black_box(asked), GROUP_SIZE));
        });
    }

    let slots: Vec<_> = (0..GROUP_SIZE as usize)
        .map(|slot| Some(slot % 4))
        .collect();
    criterion.bench_function("sticky 11:10:10:10", |bencher| {
        bencher.iter(|| sticky::assign(black_box(&slots), black_box(&[11, 10, 10, 10])));
    });
}

criterion_group!(benches, weights);
criterion_main!(benches);
