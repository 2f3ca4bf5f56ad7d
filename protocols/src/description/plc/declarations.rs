//! Finds the structures and variable lists in the source of a PLC, and the members of each.

use std::collections::HashMap;

use super::tokens::{Kind, Token, Tokens};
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
}

pub(super) struct Member<'a> {
    pub name: &'a str,
    pub line: usize,
    pub data_type: Type,
    /// Comments and attributes on the lines directly above.
    pub above: Vec<Token<'a>>,
    /// Those within the declaration and after it on its line.
    pub beside: Vec<Token<'a>>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Type {
    Named(String),
    Array,
    /// Its members are in a block of their own.
    Structure,
}

#[derive(Default)]
pub(super) struct Declarations<'a> {
    pub blocks: Vec<Block<'a>>,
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
        while let Some(token) = self.advance()? {
            if token.is_any(&["TYPE", "DATA_BLOCK", "FUNCTION_BLOCK", "PROGRAM"]) {
                in_types = token.is("TYPE");
                name = self.block_name()?;
            } else if token.is_any(&["END_TYPE", "END_DATA_BLOCK", "END_FUNCTION_BLOCK", "END_PROGRAM"]) {
                in_types = false;
                name.clear();
            } else if token.is_any(&["STRUCT", "UNION"]) {
                self.declare(&name, Type::Structure)?;
                self.block(name.clone(), 1)?;
            } else if token.is_any(&VARIABLE_LISTS) {
                while self.take(&QUALIFIERS)? {}
                self.block(if name.is_empty() { token.text.to_owned() } else { name.clone() }, 1)?;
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
        let mut block = Block { path, line: self.last_line, members: Vec::new(), left_over: Vec::new() };
        self.take_remarks_beside();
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
        for name in &names {
            let mut member = Member {
                name: name.text,
                line: name.line,
                data_type: data_type.clone(),
                above: vec![],
                beside: vec![],
            };
            // One comment cannot number several members.
            if names.len() == 1 {
                member.above.clone_from(&above);
                member.beside.clone_from(&beside);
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
                return Ok(if is_array { Type::Array } else { Type::Structure });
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
        Ok(if is_array { Type::Array } else { Type::Named(written) })
    }

    /// The remarks that start on or before the line of the last token.
    fn take_remarks_beside(&mut self) -> Vec<Token<'a>> {
        let count = self.remarks.partition_point(|remark| remark.line <= self.last_line);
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
