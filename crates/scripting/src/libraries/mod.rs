//! The four libraries that Redis adds to Lua. Their output, limits and error texts are Redis's.

mod bit;
mod cjson;
mod cmsgpack;
mod structs;

pub(crate) use cjson::reset_settings;

use crate::lua::Lua;

type PushLibrary = fn(Lua);

pub(crate) const ALL: [(&str, PushLibrary); 4] = [
    ("bit", bit::push_library),
    ("cjson", cjson::push_library),
    ("cmsgpack", cmsgpack::push_library),
    ("struct", structs::push_library),
];
