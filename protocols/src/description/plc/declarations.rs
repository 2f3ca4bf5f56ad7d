//! Finds the structures and variable lists in the source of a PLC, and the members of each.

use std::collections::HashMap;

use super::tokens::{Kind, TAB, Token, Tokens};
use crate::description::draft::MAX_RECORDS;
use crate::description::outcome::{Note, Place, quote};

const MAX_DEPTH: usize = 64;
/// Of a name together with those of the structures around it, and of a type.
const MAX_NAME: usize = 512;
/// How many comments and attributes are kept above a member, and how many beside it.
const MAX_REMARKS: usize = 8;

const VARIABLE_LISTS: [&str; 9] =
    ["VAR", "VAR_GLOBAL", "VAR_INPUT", "VAR_OUTPUT", "VAR_IN_OUT", "VAR_STAT", "VAR_TEMP", "VAR_EXTERNAL", "VAR_INST"];
const QUALIFIERS: [&str; 8] =
    ["RETAIN", "NON_RETAIN", "PERSISTENT", "CONSTANT", "DB_SPECIFIC", "PUBLIC", "PRIVATE", "INTERNAL"];
const ENDS: [&str; 5] = ["END_STRUCT", "END_VAR", "END_UNION", "END_TYPE", "END_DATA_BLOCK"];

/// A structure or a list of variables.
pub(super) struct Block<'a> {
    /// Its name after those of the structures around it, as in `Filler.Counters`.
    pub path: String,
    pub line: usize,
    pub members: Vec<Member<'a>>,
    /// The comments between its last member and its end.
    pub left_over: Vec<Token<'a>>,
    /// What its members are, if they cannot be data points.
    pub holds_no_points: Option<&'static str>,
}

impl Block<'_> {
    /// The name of the type or block that it is part of.
    pub(super) fn outermost(&self) -> &str {
        self.path.split('.').next().unwrap_or_default()
    }
}

pub(super) struct Member<'a> {
    pub name: &'a str,
    pub line: usize,
    pub data_type: Type,
    /// Comments and attributes on the lines directly above.
    pub above: Vec<Token<'a>>,
    /// Those within the declaration and after it on its line.
    pub beside: Vec<Token<'a>>,
    /// The lines on which the comment beside it goes on.
    pub wrapped: Vec<Token<'a>>,
    /// The last line of the remarks that follow it with no empty line between.
    pub last_line_below: usize,
}

impl<'a> Member<'a> {
    fn new(name: &Token<'a>, data_type: Type) -> Self {
        let Token { text: name, line, .. } = *name;
        Self { name, line, data_type, above: vec![], beside: vec![], wrapped: vec![], last_line_below: line }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Type {
    Named(String),
    /// With the type of its elements.
    Array(String),
    /// Its members are in a block of their own.
    Structure,
}

#[derive(Default)]
pub(super) struct Declarations<'a> {
    pub blocks: Vec<Block<'a>>,
    /// Data blocks that have a type in place of members.
    pub typed_blocks: Vec<Member<'a>>,
    /// The types that the file declares, by name in lower case.
    pub types: HashMap<String, Type>,
}

pub(super) fn read(text: &str) -> Result<Declarations<'_>, Note> {
    let mut parser = Parser {
        tokens: Tokens::new(text),
        ahead: None,
        last_line: 1,
        remarks: Vec::new(),
        entries: 0,
        holds_no_points: None,
        found: Declarations::default(),
    };
    parser.advance()?;
    parser.file()?;
    parser.found.blocks.sort_by_key(|block| block.line);
    Ok(parser.found)
}

struct Parser<'a> {
    tokens: Tokens<'a>,
    /// The next token that is no comment or attribute.
    ahead: Option<Token<'a>>,
    /// Of the token that was taken last.
    last_line: usize,
    /// The comments and attributes up to `ahead` that no member has got yet.
    remarks: Vec<Token<'a>>,
    entries: usize,
    /// Of the list of variables that is being read.
    holds_no_points: Option<&'static str>,
    found: Declarations<'a>,
}

impl<'a> Parser<'a> {
    fn advance(&mut self) -> Result<Option<Token<'a>>, Note> {
        let taken = self.ahead.take();
        self.last_line = taken.map_or(self.last_line, |token| token.last_line);
        for token in self.tokens.by_ref() {
            if token.kind == Kind::Unclosed {
                return Err(Place::line(token.line).note("a comment or an attribute is never closed"));
            } else if !token.is_remark() {
                self.ahead = Some(token);
                break;
            } else if self.remarks.len() == 2 * MAX_REMARKS {
                // The first may be beside the last member, and the last are above the next one.
                self.remarks.remove(MAX_REMARKS);
            }
            self.remarks.push(token);
        }
        Ok(taken)
    }

    fn take_if(&mut self, wanted: impl FnOnce(&Token) -> bool) -> Result<Option<Token<'a>>, Note> {
        if self.ahead.as_ref().is_some_and(wanted) { self.advance() } else { Ok(None) }
    }

    fn take(&mut self, texts: &[&str]) -> Result<bool, Note> {
        Ok(self.take_if(|token| token.is_any(texts))?.is_some())
    }

    fn expected(&self, what: &str) -> Note {
        match self.ahead {
            Some(token) => Place::line(token.line).note(format!("expected {what}, but found {}", quote(token.text))),
            None => Place::line(self.last_line).note(format!("expected {what}, but the file ends")),
        }
    }

    fn count_entry(&mut self) -> Result<(), Note> {
        self.entries += 1;
        if self.entries > MAX_RECORDS { Err(self.over_limit(MAX_RECORDS, "entries")) } else { Ok(()) }
    }

    fn over_limit(&self, limit: usize, what: &str) -> Note {
        Place::line(self.last_line).note(format!("more than the limit of {limit} {what}"))
    }

    /// Passes over all that declares nothing: the properties of a block, start values and program code.
    fn file(&mut self) -> Result<(), Note> {
        let mut name = String::new();
        let mut in_types = false;
        // The name of a data block whose members or type are still to come.
        let mut data_block = None;
        while let Some(token) = self.advance()? {
            if token.is_any(&["BEGIN", "STRUCT", "END_DATA_BLOCK"]) || token.is_any(&VARIABLE_LISTS) {
                data_block = None;
            }
            if token.is_any(&["TYPE", "DATA_BLOCK", "FUNCTION_BLOCK", "PROGRAM"]) {
                in_types = token.is("TYPE");
                data_block = self.ahead.filter(|_| token.is("DATA_BLOCK"));
                name = self.block_name()?;
            } else if let Some(block) = data_block.take_if(|_| token.kind == Kind::Quoted || token.is("UDT")) {
                let number = self.take_if(|it| it.text.parse::<u16>().is_ok())?.map_or("", |it| it.text);
                self.found.typed_blocks.push(Member::new(&block, Type::Named(format!("{}{number}", token.text))));
                self.count_entry()?;
            } else if token.is_any(&["END_TYPE", "END_DATA_BLOCK", "END_FUNCTION_BLOCK", "END_PROGRAM"]) {
                in_types = false;
                name.clear();
            } else if token.is_any(&["STRUCT", "UNION"]) {
                self.declare(&name, Type::Structure)?;
                self.block(name.clone(), 1)?;
            } else if token.is_any(&VARIABLE_LISTS) {
                self.holds_no_points = token.is("VAR_TEMP").then_some("a temporary variable");
                while let Some(qualifier) = self.take_if(|it| it.is_any(&QUALIFIERS))? {
                    self.holds_no_points = self.holds_no_points.or(qualifier.is("CONSTANT").then_some("a constant"));
                }
                self.block(if name.is_empty() { token.text.to_owned() } else { name.clone() }, 1)?;
                self.holds_no_points = None;
            } else if in_types && token.is_any(&["VERSION", "AUTHOR", "FAMILY", "NAME", "EXTENDS"]) {
                self.take(&[":"])?;
                while self.take_if(|it| it.line == token.line && !it.is_any(&[":", "STRUCT"]))?.is_some() {}
            } else if in_types && token.is(":") {
                let data_type = self.data_type(&name, 0)?;
                self.declare(&name, data_type)?;
            } else if in_types && token.is_name() && self.ahead.is_some_and(|it| it.is_any(&[":", "EXTENDS"])) {
                name = token.text.to_owned();
            }
        }
        Ok(())
    }

    /// `"Line"`, `Line` or `UDT 10`.
    fn block_name(&mut self) -> Result<String, Note> {
        let is_name = |token: &Token| token.is_name() && !token.is("STRUCT") && !token.is_any(&VARIABLE_LISTS);
        while self.take(&QUALIFIERS)? {}
        let first = self.take_if(is_name)?;
        let number = self.take_if(|token| token.text.parse::<u16>().is_ok())?;
        Ok(first.into_iter().chain(number).map(|token| token.text).collect())
    }

    fn declare(&mut self, name: &str, data_type: Type) -> Result<(), Note> {
        self.found.types.insert(name.to_lowercase(), data_type);
        self.count_entry()
    }

    /// Reads the members after the keyword that opens a block, and the keyword that ends it.
    fn block(&mut self, path: String, depth: usize) -> Result<(), Note> {
        if depth > MAX_DEPTH {
            return Err(self.over_limit(MAX_DEPTH, "levels of nesting"));
        } else if path.len() > MAX_NAME {
            return Err(self.over_limit(MAX_NAME, "bytes in a name"));
        }
        self.count_entry()?;
        let mut block = Block {
            path,
            line: self.last_line,
            members: Vec::new(),
            left_over: Vec::new(),
            holds_no_points: self.holds_no_points,
        };
        let beside = self.take_remarks_beside();
        self.take_wrapped(beside.last(), 0);
        while !self.ahead.is_some_and(|token| token.is_any(&ENDS)) {
            if !self.take(&[";"])? {
                self.declaration(&mut block, depth)?;
            }
        }
        block.left_over = std::mem::take(&mut self.remarks);
        if !self.take(&["END_STRUCT", "END_VAR", "END_UNION"])? {
            return Err(self.expected("END_STRUCT or END_VAR"));
        }
        self.found.blocks.push(block);
        Ok(())
    }

    /// `Name {attributes} AT %MD4 : Type := value;`, perhaps with several names.
    fn declaration(&mut self, block: &mut Block<'a>, depth: usize) -> Result<(), Note> {
        let (above, mut beside) = self.take_remarks_before();
        let mut names = Vec::new();
        while names.is_empty() || self.take(&[","])? {
            let name =
                self.take_if(|it| it.is_name())?.ok_or_else(|| self.expected("a name, END_STRUCT or END_VAR"))?;
            if name.text.len() > MAX_NAME {
                return Err(self.over_limit(MAX_NAME, "bytes in a name"));
            }
            self.count_entry()?;
            names.push(name);
        }
        if self.take(&["AT"])? {
            while self.take_if(|token| !token.is_any(&[":", ";"]))?.is_some() {}
        }
        if !self.take(&[":"])? {
            return Err(self.expected(&format!("a colon after {}", quote(names[0].text))));
        }
        let data_type = self.data_type(&format!("{}.{}", block.path, names[0].text), depth)?;
        beside.extend(self.take_remarks_beside());
        let wrapped = self.take_wrapped(beside.last().filter(|it| it.last_line >= self.last_line), names[0].column);
        let mut last_line_below = wrapped.last().or(beside.last()).map_or(0, |it| it.last_line).max(self.last_line);
        for remark in &self.remarks {
            if remark.line <= last_line_below + 1 {
                last_line_below = remark.last_line;
            }
        }
        for name in &names {
            let mut member = Member { last_line_below, ..Member::new(name, data_type.clone()) };
            // One comment cannot number several members.
            if names.len() == 1 {
                member.above.clone_from(&above);
                member.beside.clone_from(&beside);
                member.wrapped.clone_from(&wrapped);
            }
            block.members.push(member);
        }
        Ok(())
    }

    /// Reads what follows the colon, up to and with the semicolon.
    fn data_type(&mut self, path: &str, depth: usize) -> Result<Type, Note> {
        let is_array = self.ahead.is_some_and(|token| token.is("ARRAY"));
        let mut written = String::new();
        let mut brackets = 0_usize;
        let mut in_value = false;
        let mut follows_digit = false;
        let line = self.last_line;
        while !self.take(&[";"])? {
            if self.take(&["STRUCT", "UNION"])? {
                self.block(path.to_owned(), depth + 1)?;
                self.take(&[";"])?;
                return Ok(if is_array { Type::Array(String::new()) } else { Type::Structure });
            }
            // The last declaration may lack its semicolon.
            if self.ahead.is_some_and(|token| token.is_any(&ENDS)) {
                break;
            }
            // Without its semicolon, a member would swallow the next one and get that one's number.
            // A colon can also be part of a value, as in TOD#12:00:00.
            let is_next_member = |token: &Token| token.is(":") && !(in_value && follows_digit);
            let token = self.take_if(|token| !is_next_member(token))?;
            let token = token.ok_or_else(|| Place::line(line).note("the declaration lacks its semicolon"))?;
            follows_digit = token.text.starts_with(|c: char| c.is_ascii_digit());
            if token.is_any(&["(", "["]) {
                brackets += 1;
            } else if token.is_any(&[")", "]"]) {
                brackets = brackets.saturating_sub(1);
            } else if brackets == 0 && !in_value && !token.is(":=") && written.len() < MAX_NAME {
                // What stands in brackets is a length, a range or the values of an enumeration.
                written.extend(token.text.chars().take(MAX_NAME));
            }
            in_value |= brackets == 0 && token.is(":=");
        }
        let element = || written.get("ARRAYOF".len()..).unwrap_or_default().to_owned();
        Ok(if is_array { Type::Array(element()) } else { Type::Named(written) })
    }

    /// The remarks that start on or before the line of the last token.
    fn take_remarks_beside(&mut self) -> Vec<Token<'a>> {
        let count = self.remarks.partition_point(|remark| remark.line <= self.last_line);
        self.remarks.drain(..count).collect()
    }

    /// The comments that go on from `first`: they start below it, or well to the right of the members.
    fn take_wrapped(&mut self, first: Option<&Token>, member_column: usize) -> Vec<Token<'a>> {
        let Some(first) = first.filter(|it| it.kind == Kind::Comment) else { return Vec::new() };
        let (next_line, next_column) = self.ahead.map_or((usize::MAX, 0), |next| (next.line, next.column));
        let margin = member_column.max(next_column);
        let mut last_line = first.last_line;
        let goes_on = |remark: &&Token| {
            let is_aligned = remark.column > margin + TAB || remark.column > margin && remark.column >= first.column;
            let touches = remark.line <= std::mem::replace(&mut last_line, remark.last_line) + 1;
            remark.kind == Kind::Comment && is_aligned && touches && remark.last_line < next_line
        };
        let count = self.remarks.iter().take_while(goes_on).count();
        self.remarks.drain(..count).collect()
    }

    /// The remarks directly above the next token with no empty line between, and those before it on its line.
    fn take_remarks_before(&mut self) -> (Vec<Token<'a>>, Vec<Token<'a>>) {
        let line = self.ahead.map_or(0, |token| token.line);
        let mut above = std::mem::take(&mut self.remarks);
        let before = above.split_off(above.partition_point(|remark| remark.last_line < line));
        let mut top = line;
        let touches = |remark: &&Token| std::mem::replace(&mut top, remark.line) <= remark.last_line + 1;
        let count = above.iter().rev().take_while(touches).count();
        (above.split_off(above.len() - count), before)
    }
}
