//! The committed build belongs to the committed sources. Needs no compiler.

use std::{collections::BTreeMap, fs, path::Path};

use sha2::{Digest, Sha256};

#[test]
fn compiled_files_are_not_stale() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let sums = fs::read_to_string(root.join("build/SHA256SUMS")).unwrap();
    let recorded: BTreeMap<String, String> = sums
        .lines()
        .map(|line| line.split_once("  ").unwrap())
        .map(|(sum, file)| (file.to_owned(), sum.to_owned()))
        .collect();

    let mut files = vec!["p4pcc.p4".to_owned()];
    for folder in ["include", "build"] {
        for entry in fs::read_dir(root.join(folder)).unwrap() {
            files.push(format!("{folder}/{}", entry.unwrap().file_name().display()));
        }
    }
    let actual: BTreeMap<String, String> = files
        .into_iter()
        .filter(|file| file != "build/SHA256SUMS")
        .map(|file| {
            let sum = Sha256::digest(fs::read(root.join(&file)).unwrap());
            (file, format!("{sum:x}"))
        })
        .collect();

    assert_eq!(actual, recorded, "run p4src/compile.sh");
}
