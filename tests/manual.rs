//! The manual names only things that exist.

use std::fs;
use std::path::{Path, PathBuf};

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
    let page = fs::read_to_string(root.join("docs/contributing/conformance.md")).unwrap();
    let last_cells = page.lines().filter_map(|line| line.strip_suffix(" |")?.rsplit(" | ").next());
    let names: Vec<_> = last_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    let exists = |name: &str| code.contains(&format!("fn {name}("));
    let missing: Vec<_> = names.iter().filter(|name| !exists(name)).collect();
    assert!(names.len() > 100 && missing.is_empty(), "{missing:?}");
}

#[test]
fn each_link_between_pages_leads_to_a_heading_and_works_in_the_api_reference() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let redirects = fs::read_to_string(root.join("src/manual/links.md")).unwrap();
    let mut links = 0;
    for page in pages("docs") {
        let page = fs::read_to_string(page).unwrap();
        for (label, target) in page.lines().filter_map(|line| line.strip_prefix('[')?.split_once("]: ")) {
            assert!(redirects.contains(&format!("[{label}]: ")), "src/manual/links.md lacks {label}");
            assert!(leads_somewhere(&root.join("docs"), target), "{target}");
            links += 1;
        }
    }
    assert!(links > 20);
}

#[test]
fn each_inline_link_leads_to_a_file_and_a_heading() {
    let (mut links, mut broken) = (0, Vec::new());
    for page in ["", "docs", "docs/contributing"].into_iter().flat_map(pages) {
        let text = fs::read_to_string(&page).unwrap();
        let targets = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for target in targets.filter(|target| !target.contains("://")) {
            let own_name = if target.starts_with('#') { page.file_name().unwrap().to_str().unwrap() } else { "" };
            if !leads_somewhere(page.parent().unwrap(), &format!("{own_name}{target}")) {
                broken.push(format!("{}: {target}", page.display()));
            }
            links += 1;
        }
    }
    assert!(links > 20 && broken.is_empty(), "{broken:#?}");
}

fn pages(directory: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(directory)).unwrap();
    entries.map(|entry| entry.unwrap().path()).filter(|path| path.extension().is_some_and(|end| end == "md")).collect()
}

fn leads_somewhere(directory: &Path, target: &str) -> bool {
    let Some((file, anchor)) = target.split_once('#') else { return directory.join(target).exists() };
    let text = fs::read_to_string(directory.join(file)).unwrap_or_default().to_lowercase();
    let slug = |heading: &str| heading.replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && c != '-', "");
    text.lines().filter_map(|line| line.strip_prefix('#')?.split_once(' ')).any(|(_, heading)| slug(heading) == anchor)
}

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

#[test]
fn the_code_in_the_migration_tables_is_compiled() {
    let without_spaces = |text: &str| text.split_whitespace().collect::<String>();
    let code_of = |files: &[&str]| {
        let files: String = files.iter().copied().chain(["tests/interop/migration/differences.rs"]).map(read).collect();
        files.lines().filter(|line| !line.trim_start().starts_with("//")).map(without_spaces).collect::<String>()
    };
    let ours = code_of(&["tests/interop/migration/ours.rs"]);
    let theirs = code_of(&["tests/interop/migration/theirs.rs", "integrations/tests/peers/axum_names.rs"]);
    let page = read("docs/migrating.md");
    let (mut found, mut missing) = (0, Vec::new());
    for row in page.lines().filter_map(|line| line.strip_prefix('|')?.strip_suffix('|')) {
        // The last column is always ours.
        for (index, cell) in row.rsplit('|').enumerate() {
            for span in cell.split('`').skip(1).step_by(2) {
                match (if index == 0 { &ours } else { &theirs }).contains(&without_spaces(span)) {
                    true => found += 1,
                    false => missing.push(span),
                }
            }
        }
    }
    assert!(found > 100 && missing.is_empty(), "{missing:?}");
}

#[test]
fn the_recipes_in_the_guides_are_the_tested_ones() {
    assert!(read("docs/migrating.md").contains(&read("tests/interop/migration/lend.rs")));
    assert!(read("docs/http2.md").contains(&read("tests/interop/shared_http2/recipe.rs")));
}
