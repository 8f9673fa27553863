//! Values that are spelled out in an error or in a propagated command.

use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::stream::StreamId;
use ruddle_resp::format_double;

/// Something with a spelling on the wire.
pub trait Text {
    /// Calls `then` with the spelling, which need not outlive the call.
    fn spell<R>(&self, then: impl FnOnce(&[u8]) -> R) -> R;
}

impl<T: Text + ?Sized> Text for &T {
    #[inline]
    fn spell<R>(&self, then: impl FnOnce(&[u8]) -> R) -> R {
        T::spell(self, then)
    }
}

macro_rules! spellings {
    ($($($type:ty),+ => |$value:ident| $bytes:expr;)*) => {$($(
        impl Text for $type {
            #[inline]
            fn spell<R>(&self, then: impl FnOnce(&[u8]) -> R) -> R {
                let $value = self;
                then($bytes.as_ref())
            }
        }
    )+)*};
}

spellings! {
    [u8], Vec<u8>, Box<[u8]>, str, String => |bytes| bytes;
    i64, u64, usize => |number| itoa::Buffer::new().format(*number);
    f64 => |number| format_double(*number);
    StreamId => |id| id.text();
    Element<'_> => |element| element.text();
}
