//! The modules import as the table in the architecture document says.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

fn rows() -> HashMap<&'static str, usize> {
    let (_, table) = include_str!("../docs/architecture.md").split_once("| Modules |").unwrap();
    let rows = table.lines().skip(2).take_while(|line| line.starts_with('|')).enumerate();
    rows.flat_map(|(row, line)| {
        let names = line.split('|').nth(1).unwrap().split(',');
        names.map(move |name| (name.trim_matches([' ', '`']), row))
    })
    .collect()
}

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

#[test]
fn each_module_imports_only_from_the_rows_below_its_own() {
    let (rows, root) = (rows(), Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    for path in sources(&root) {
        let top = Path::new(path.strip_prefix(&root).unwrap().iter().next().unwrap());
        let module = top.file_stem().unwrap().to_str().unwrap();
        if ["lib", "main", "testing"].contains(&module) {
            continue;
        }
        let row = rows.get(module).unwrap_or_else(|| panic!("{module} is not in the table"));
        for rest in fs::read_to_string(&path).unwrap().split("crate::").skip(1) {
            let mut words = rest.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
            let mut imported = [words.next().unwrap()].to_vec();
            if let Some(group) = rest.strip_prefix('{') {
                imported = group.split('}').next().unwrap().split(',').map(str::trim).collect();
            }
            for name in imported.into_iter().filter(|name| ![module, "testing"].contains(name)) {
                assert!(rows.get(name) > Some(row), "{} imports {name}", path.display());
            }
        }
    }
}
