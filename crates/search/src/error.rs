//! The errors of finding and managing indexes.

use ruddle_dispatch::Error;

ruddle_dispatch::errors! {
    pub(crate) enum IndexError;
    NoSuchIndex(name: Vec<u8>) => "SEARCH_INDEX_NOT_FOUND Index not found: ", name;
    // Redis Stack's text, by which redis-om for Node knows that it may go on to create the index.
    NothingToDrop => "Unknown Index name";
    IndexExists => "SEARCH_INDEX_EXISTS Index already exists";
    OtherDatabase => "Cannot create index on db != 0";
    StillLoading => "LOADING The index is still being built from the loaded keys";
    MayNotRead => "NOPERM User does not have the required permissions to query the index";
    MayNotDelete => "NOPERM User does not have the required permissions to delete the index's documents";
    NotReplayed => "ERR This command can only come from a primary or an append-only file";
    BadDefinition(cause: String) => "ERR The index cannot be restored: ", cause;
    UnknownArgument => "SEARCH_ARG_UNRECOGNIZED Unknown argument";
    AlterWithoutSchema => "ALTER must be followed by SCHEMA";
    AlterWithoutAdd => "Unknown action passed to ALTER SCHEMA";
    AliasExists => "SEARCH_INDEX_EXISTS Alias already exists";
    AliasIsIndex => "SEARCH_ALIAS_CONFLICT Alias conflicts with an existing index name";
    AliasOfAlias => "SEARCH_INDEX_NOT_FOUND Unknown index name (or name is an alias itself)";
    IndexIsNoAlias => "SEARCH_INDEX_NOT_FOUND Alias does not belong to provided spec";
    NoSuchAlias => "Alias does not exist";
    NoSuchField => "SEARCH_ATTR_BAD No such field";
    NotTagField => "SEARCH_ATTR_BAD Not a tag field";
    SynAddRetired => "No longer supported, use FT.SYNUPDATE";
    UnknownSetting => "SEARCH_OPTION_INVALID Invalid option";
    ImmutableSetting => "SEARCH_OPTION_BAD Not modifiable at runtime";
    BadSettingArgument(cause: String) => "SEARCH_PARSE_ARGS ", cause;
    BadSettingValue(cause: String) => "SEARCH_VALUE_BAD ", cause;
}

impl From<IndexError> for Error {
    fn from(error: IndexError) -> Self {
        Self::OfModule(error.text())
    }
}
