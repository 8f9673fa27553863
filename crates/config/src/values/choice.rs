//! Settings that take one of a few words.

use super::{Invalid, Rule, Shape, Value};

/// Declares an enum whose variants are spelled as words. Of several words for one variant, the
/// first is the one printed. The order is the one in which Redis's error message lists them. A text after
/// `else` takes the place of that message.
macro_rules! choice {
    (
        $(#[$about:meta])+
        $Name:ident { $($(#[$doc:meta])+ $Variant:ident = $word:literal $(| $also:literal)*,)+ }
        $(else $refusal:literal)?
    ) => {
        $(#[$about])+
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $Name {
            $($(#[$doc])+ $Variant,)+
        }

        impl $Name {
            const WORDS: &[&str] = &[$($word, $($also,)*)+];

            /// The word for it in settings and in `INFO`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$Variant => $word,)+
                }
            }
        }

        impl $crate::values::Value for $Name {
            fn parse(&mut self, text: &[u8], _: $crate::values::Rule) -> Result<(), $crate::Invalid> {
                let word = $crate::values::choose(text, Self::WORDS)
                    $(.map_err(|_| format!("{}: {}", $refusal, String::from_utf8_lossy(text))))?;
                *self = match word? {
                    $($word $(| $also)* => Self::$Variant,)+
                    _ => unreachable!("every word has a variant"),
                };
                Ok(())
            }

            fn render(&self, _: $crate::values::Rule) -> Vec<u8> {
                self.name().into()
            }

            fn describe(&self, _: $crate::values::Rule) -> String {
                Self::WORDS.join(", ")
            }
        }
    };
}
pub(crate) use choice;

/// The one of `words` that `text` spells, in any letter case.
pub(crate) fn choose(text: &[u8], words: &'static [&'static str]) -> Result<&'static str, Invalid> {
    let found = words.iter().find(|word| word.as_bytes().eq_ignore_ascii_case(text));
    found.copied().ok_or(Invalid::NotOneOf(words))
}

impl Value for bool {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        *self = choose(text, &["yes", "no"]).map_err(|_| Invalid::NotYesOrNo)? == "yes";
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        if *self { "yes" } else { "no" }.into()
    }

    fn describe(&self, _: Rule) -> String {
        "yes, no".into()
    }

    fn shape(&self) -> Shape {
        Shape::Switch
    }
}
