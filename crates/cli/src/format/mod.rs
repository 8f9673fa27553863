//! Replies as text, in the styles of `redis-cli`.

mod human;
mod machine;
pub(crate) mod report;

use std::io::{self, Write};

use ruddle_resp::Value;

use crate::options::Output;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Style {
    Human,
    Raw,
    Csv,
    Json,
    QuotedJson,
}

#[derive(Clone)]
pub(crate) struct Printer {
    pub(crate) style: Style,
    element_end: String,
    reply_end: String,
}

impl Printer {
    pub(crate) fn new(output: &Output) -> Self {
        let or_newline = |end: &Option<String>| end.clone().unwrap_or_else(|| "\n".into());
        Self {
            style: output.style(),
            element_end: or_newline(&output.element_end),
            reply_end: or_newline(&output.reply_end),
        }
    }

    pub(crate) fn print(&self, reply: &Value) -> io::Result<()> {
        write(&self.format(reply))
    }

    /// Prints a reply such as `INFO`'s, which is already laid out.
    pub(crate) fn print_text(&self, reply: &Value) -> io::Result<()> {
        match (self.style, reply.as_bytes()) {
            (Style::Human | Style::Raw, Some(text)) if text.ends_with(b"\n") => write(text),
            (Style::Human | Style::Raw, Some(text)) => write(&[text, b"\n"].concat()),
            _ => self.print(reply),
        }
    }

    pub(crate) fn format(&self, reply: &Value) -> Vec<u8> {
        let mut out = Vec::new();
        self.append(&mut out, reply);
        out
    }

    pub(crate) fn append(&self, out: &mut Vec<u8>, reply: &Value) {
        match self.style {
            Style::Human => human::write(out, reply, 0),
            Style::Raw => machine::raw(out, reply, self.element_end.as_bytes()),
            Style::Csv => machine::csv(out, reply),
            Style::Json | Style::QuotedJson => machine::json(out, reply, self.style),
        }
        out.extend(if self.style == Style::Raw { self.reply_end.as_bytes() } else { b"\n" });
    }
}

fn write(bytes: &[u8]) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes)?;
    stdout.flush()
}

/// Bytes in double quotes, escaped so that they can be typed back in and can't drive a terminal.
pub(crate) fn quote(bytes: &[u8]) -> String {
    format!("\"{}\"", escape(bytes))
}

/// As [`quote`], without the quotes around it.
pub(crate) fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for &byte in bytes {
        match byte {
            0x07 => text.push_str("\\a"),
            0x08 => text.push_str("\\b"),
            b'\'' => text.push('\''),
            _ => text.extend(byte.escape_ascii().map(char::from)),
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use ruddle_resp::ReplyReader;

    use super::*;

    fn show(style: Style, resp: &[u8]) -> String {
        let mut reader = ReplyReader::new();
        reader.feed(&resp.split(|&c| c == b' ').collect::<Vec<_>>().join(&b"\r\n"[..]));
        let printer = Printer { style, element_end: "\n".into(), reply_end: "\n".into() };
        String::from_utf8(printer.format(&reader.read().unwrap().unwrap())).unwrap()
    }

    /// The expected texts are those of `redis-cli`.
    #[test]
    fn a_nested_reply_is_laid_out_in_each_style() {
        let xread = b"%1 $1 x *1 *2 $3 1-1 *2 $1 a $4 x\"\xc3\xa9 ";
        let human = r#"1# "x" => 
   1) 1) "1-1"
      2) 1) "a"
         2) "x\"\xc3\xa9"
"#;
        assert_eq!(show(Style::Human, xread), human);
        assert_eq!(show(Style::Raw, xread), "x 1-1\na\nx\"é\n");
        assert_eq!(show(Style::Csv, xread).trim_end(), r#""x","1-1","a","x\"\xc3\xa9""#);
        assert_eq!(show(Style::Json, xread).trim_end(), r#"{"x":[["1-1",["a","x\"é"]]]}"#);
    }

    #[test]
    fn scalars_say_what_they_are() {
        let all = b"*10 +OK -ERR :1 _ ,1.5 #t *0 %0 ~1 :2 ~0 ";
        let human = " 1) OK\n 2) (error) ERR\n 3) (integer) 1\n 4) (nil)\n 5) (double) 1.5\n 6) (true)\n \
                     7) (empty array)\n 8) (empty hash)\n 9) 1~ (integer) 2\n10) (empty set)\n";
        assert_eq!(show(Style::Human, all), human);
        assert_eq!(show(Style::Csv, all), "\"OK\",ERROR,\"ERR\",1,NULL,1.5,true,,,2,\n");
    }

    #[test]
    fn json_is_always_valid() {
        let odd = b"%2 :1 ,inf $3 \xff\n\x01 -ERR ";
        assert_eq!(
            show(Style::Json, odd).trim_end(),
            r#"{"1":"inf","\u00ff\n\u0001":{"error":"ERR"}}"#
        );
        assert_eq!(show(Style::QuotedJson, b"$2 \xff\" ").trim_end(), r#""\\xff\\\"""#);
    }
}
