//! Reads the manual.

use std::sync::LazyLock;

const PAGE: &str = include_str!("../../../../docs/operations.md");

/// The text from one heading to the next.
pub(super) struct Section {
    pub(super) chapter: &'static str,
    pub(super) title: &'static str,
    pub(super) blocks: Vec<Block>,
}

#[derive(PartialEq)]
pub(super) struct Block {
    /// Where it starts. Two blocks can have the same text.
    pub(super) line: usize,
    language: &'static str,
    pub(super) text: String,
}

pub(super) fn sections() -> &'static [Section] {
    static SECTIONS: LazyLock<Vec<Section>> = LazyLock::new(parse);
    &SECTIONS
}

fn parse() -> Vec<Section> {
    let (mut sections, mut lines) = (Vec::<Section>::new(), PAGE.lines().zip(1..));
    while let Some((text, line)) = lines.next() {
        if let Some((indent, language)) = text.split_once("```") {
            let inside = lines.by_ref().map(|(text, _)| text.strip_prefix(indent).unwrap_or(text));
            let text = inside.take_while(|text| *text != "```").flat_map(|text| [text, "\n"]);
            let block = Block { line, language, text: text.collect() };
            sections.last_mut().unwrap().blocks.push(block);
        } else if let Some((level, title)) = text.split_once("# ").filter(|_| text.starts_with('#'))
        {
            let chapter = if level.len() < 2 { title } else { sections.last().unwrap().chapter };
            sections.push(Section { chapter, title, blocks: Vec::new() });
        }
    }
    sections
}

#[track_caller]
pub(super) fn blocks(title: &str) -> &'static [Block] {
    let section = sections().iter().find(|section| section.title == title);
    &section.unwrap_or_else(|| panic!("the manual has no section {title:?}")).blocks
}

/// The first block of a section that holds these words.
#[track_caller]
pub(super) fn block(title: &str, words: &str) -> &'static Block {
    let found = blocks(title).iter().find(|block| block.text.contains(words));
    found.unwrap_or_else(|| panic!("no block in {title:?} holds {words:?}"))
}

pub(super) fn shell_blocks() -> impl Iterator<Item = &'static Block> {
    sections().iter().flat_map(|section| &section.blocks).filter(|block| block.language == "sh")
}

/// The functions that the page defines, which a reader's shell keeps from block to block.
pub(super) fn functions() -> String {
    let (mut functions, mut inside) = (String::new(), false);
    for line in shell_blocks().flat_map(|block| block.text.lines()) {
        if inside || line.contains("() {") {
            functions.extend([line, "\n"]);
            inside = !line.ends_with('}');
        }
    }
    functions
}
