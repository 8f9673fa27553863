//! The program's own findings: as a [`Value`] for `--json`, and as text for people.

use std::collections::BTreeMap;

use indicatif::HumanCount;
use ruddle_resp::Value;

use crate::target::Address;

/// A map of `"name": value` pairs, where each value is [`ToValue`].
macro_rules! object {
    ($($name:literal: $value:expr),* $(,)?) => {
        ruddle_resp::Value::Map(vec![$((
            ruddle_resp::Value::Bulk($name.into()),
            $crate::format::report::ToValue::to_value(&$value),
        )),*])
    };
}
pub(crate) use object;

pub(crate) trait ToValue {
    fn to_value(&self) -> Value;
}

macro_rules! to_value {
    ($($type:ty => |$it:ident| $value:expr;)*) => {$(
        impl ToValue for $type {
            fn to_value(&self) -> Value {
                let $it = self;
                $value
            }
        }
    )*};
}

to_value! {
    Value => |it| it.clone();
    [u8] => |it| Value::Bulk(it.to_vec());
    str => |it| it.as_bytes().to_value();
    String => |it| it.as_bytes().to_value();
    Address => |it| it.to_string().to_value();
    bool => |it| Value::Boolean(*it);
    u16 => |it| Value::Integer((*it).into());
    u64 => |it| Value::Integer((*it).try_into().unwrap_or(i64::MAX));
    usize => |it| (*it as u64).to_value();
    f64 => |it| Value::Double((it * 100.0).round() / 100.0);
}

impl<T: ToValue + ?Sized> ToValue for &T {
    fn to_value(&self) -> Value {
        T::to_value(self)
    }
}

impl<T: ToValue> ToValue for Option<T> {
    fn to_value(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::to_value)
    }
}

impl<T: ToValue> ToValue for BTreeMap<String, T> {
    fn to_value(&self) -> Value {
        Value::Map(self.iter().map(|(name, value)| (name.to_value(), value.to_value())).collect())
    }
}

pub(crate) fn array(items: impl IntoIterator<Item = impl ToValue>) -> Value {
    Value::Array(items.into_iter().map(|item| item.to_value()).collect())
}

/// Text that cannot drive a terminal. What is not a visible character is written as `\xHH` or `\n`.
pub(crate) fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let escape =
        |text: &mut String, bytes: &[u8]| text.extend(bytes.escape_ascii().map(char::from));
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            // `escape_debug` knows the rest of Unicode's, such as those that turn the text around.
            if matches!(character, ' '..='~') || character.escape_debug().len() == 1 {
                text.push(character);
            } else {
                escape(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

/// `1 key`, or `1,024 keys`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_visible_characters_are_printable() {
        let text = ["é \"漢\"\x1b[2J\n\u{9b}\u{202e}".as_bytes(), b"\xff"].concat();
        assert_eq!(printable(&text), r#"é "漢"\x1b[2J\n\xc2\x9b\xe2\x80\xae\xff"#);
    }
}
