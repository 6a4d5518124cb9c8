//! The conformance pages cite only tests that exist.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

fn read_sources(folder: &Path, sources: &mut Vec<(PathBuf, String)>) -> std::io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            read_sources(&path, sources)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.push((path.clone(), fs::read_to_string(path)?));
        }
    }
    Ok(())
}

/// What stands in backticks in the last column of a table.
fn cited(page: &str) -> Vec<&str> {
    let last_cells = page
        .lines()
        .filter_map(|line| line.strip_suffix('|')?.rsplit('|').next());
    last_cells
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .collect()
}

#[test]
fn every_cited_test_exists() -> Outcome {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let mut sources = Vec::new();
    for folder in ["agent/src", "bmv2-tests/tests", "lab/src", "pcep/tests"] {
        read_sources(&root.join(folder), &mut sources)?;
    }
    let exists = |citation: &str| {
        let mut parts = citation.rsplit("::");
        let (function, module) = (
            format!("fn {}(", parts.next().unwrap_or_default()),
            parts.next(),
        );
        sources.iter().any(|(path, source)| {
            let is_in_module = module
                .is_none_or(|module| path.with_extension("").iter().any(|part| part == module));
            is_in_module && source.contains(&function)
        })
    };

    for page in ["docs/conformance.md", "docs/conformance-p2mp.md"] {
        let text = fs::read_to_string(root.join(page)).context(page)?;
        let (found, missing): (Vec<_>, Vec<_>) = cited(&text)
            .into_iter()
            .partition(|citation| exists(citation));
        assert!(
            !found.is_empty() && missing.is_empty(),
            "{page} cites {missing:?}"
        );
    }
    Ok(())
}
