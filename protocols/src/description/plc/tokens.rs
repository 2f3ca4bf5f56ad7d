//! Cuts the source of a PLC into words, signs and comments.

use nom::branch::alt;
use nom::bytes::complete::{tag, tag_no_case, take_till, take_until, take_while1};
use nom::character::complete::{anychar, char, none_of, space0};
use nom::combinator::recognize;
use nom::multi::many0_count;
use nom::sequence::{delimited, preceded};
use nom::{IResult, Parser};

/// The width of a tab, as the editors of PLC tools have it.
pub(super) const TAB: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// A keyword, a name or a number.
    Word,
    /// A name or a text in double quotes, without them.
    Quoted,
    /// A text in single quotes.
    Text,
    Sign,
    Comment,
    /// What stands in braces.
    Attribute,
    /// A comment that runs to the end of the file.
    Unclosed,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub line: usize,
    pub last_line: usize,
    /// Where it starts in its line, counted from 0.
    pub column: usize,
}

impl Token<'_> {
    /// Whether it is this keyword or sign.
    pub(super) fn is(&self, text: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Sign) && self.text.eq_ignore_ascii_case(text)
    }

    pub(super) fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    pub(super) fn is_name(&self) -> bool {
        matches!(self.kind, Kind::Word | Kind::Quoted)
    }

    pub(super) fn is_remark(&self) -> bool {
        matches!(self.kind, Kind::Comment | Kind::Attribute)
    }
}

#[derive(Clone)]
pub(super) struct Tokens<'a> {
    rest: &'a str,
    line: usize,
    column: usize,
    /// CODESYS nests comments and other tools do not. A file shows that by a comment that would never end.
    nests_comments: bool,
}

impl<'a> Tokens<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { rest: text, line: 1, column: 0, nests_comments: true }
    }

    fn advance_to(&mut self, rest: &'a str) {
        for letter in self.rest[..self.rest.len() - rest.len()].chars() {
            match letter {
                '\n' => (self.line, self.column) = (self.line + 1, 0),
                '\t' => self.column += TAB - self.column % TAB,
                _ => self.column += 1,
            }
        }
        self.rest = rest;
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        self.advance_to(self.rest.trim_start());
        let nested = self.rest.strip_prefix("(*").filter(|_| self.nests_comments).map(nested_comment);
        self.nests_comments &= nested != Some(None);
        let (rest, (kind, text)) = match nested.flatten() {
            Some((rest, text)) => (rest, (Kind::Comment, text)),
            None => token(self.rest).ok()?,
        };
        let (line, column) = (self.line, self.column);
        self.advance_to(rest);
        Some(Token { kind, text, line, last_line: self.line, column })
    }
}

/// Takes what follows `(*`. Returns the rest and the comment.
fn nested_comment(text: &str) -> Option<(&str, &str)> {
    let mut depth = 1_usize;
    let mut at = 0;
    while depth > 0 {
        at += text.as_bytes()[at..].windows(2).position(|pair| pair == b"(*" || pair == b"*)")?;
        depth = if text[at..].starts_with('(') { depth + 1 } else { depth - 1 };
        at += 2;
    }
    Some((&text[at..], &text[..at - 2]))
}

/// Fails only at the end of the text.
fn token(text: &str) -> IResult<&str, (Kind, &str)> {
    // The most common signs start nothing longer.
    if text.starts_with([';', ',', ')', '[', ']']) {
        return Ok((&text[1..], (Kind::Sign, &text[..1])));
    }
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let rest_of_line = || take_till(|c| c == '\n');
    let enclosed = |kind, open, close| {
        let closed = (take_until(close), tag(close)).map(move |(inner, _)| (kind, inner));
        preceded(tag(open), alt((closed, take_till(|_| false).map(|_| (Kind::Unclosed, "")))))
    };
    // A dollar sign takes the meaning from the quote after it.
    let letter_of_text = alt((preceded(char('$'), none_of("\n")), none_of("'\n")));
    alt((
        // The title of a Siemens block is free text without quotes.
        preceded((tag_no_case("TITLE"), space0, char('=')), rest_of_line()).map(|_| (Kind::Attribute, "")),
        take_while1(is_word).map(|word| (Kind::Word, word)),
        preceded(tag("//"), rest_of_line()).map(|comment| (Kind::Comment, comment)),
        enclosed(Kind::Comment, "(/*", "*/)"),
        enclosed(Kind::Comment, "(*", "*)"),
        enclosed(Kind::Comment, "/*", "*/"),
        enclosed(Kind::Attribute, "{", "}"),
        delimited(char('"'), take_till(|c| c == '"' || c == '\n'), char('"')).map(|name| (Kind::Quoted, name)),
        // A text that is not closed ends with its line.
        recognize((char('\''), many0_count(letter_of_text), alt((tag("'"), tag(""))))).map(|text| (Kind::Text, text)),
        alt((tag(":="), recognize(anychar))).map(|sign| (Kind::Sign, sign)),
    ))
    .parse(text)
}
