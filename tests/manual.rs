//! The manual names only things that exist.

use std::fs;
use std::path::Path;

fn sources(directory: &Path) -> String {
    let read = |path: &Path| match path.extension() {
        Some(extension) if extension == "rs" => fs::read_to_string(path).unwrap(),
        _ if path.is_dir() && !path.ends_with("peers") => sources(path),
        _ => String::new(),
    };
    fs::read_dir(directory).unwrap().map(|entry| read(&entry.unwrap().path())).collect()
}

#[test]
fn each_test_in_the_conformance_tables_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let code = sources(&root.join("src")) + &sources(&root.join("tests"));
    let page = fs::read_to_string(root.join("docs/conformance.md")).unwrap();
    let last_cells = page.lines().filter_map(|line| line.strip_suffix(" |")?.rsplit(" | ").next());
    let names: Vec<_> = last_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    let exists = |name: &str| code.contains(&format!("fn {name}("));
    let missing: Vec<_> = names.iter().filter(|name| !exists(name)).collect();
    assert!(names.len() > 100 && missing.is_empty(), "{missing:?}");
}
