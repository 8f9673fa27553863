//! JSON documents that are edited in place, JSONPath, and the JSON commands.

ruddle_dispatch::family! {
    groups: { commands: "json" },
}
