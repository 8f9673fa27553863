//! The arguments of FT.HYBRID.

use ruddle_config::Config;
use ruddle_dispatch::{Args, Error, Keyword, Outcome};

use crate::aggregate::cursors::CursorOptions;
use crate::aggregate::steps::Steps;
use crate::query::error::{MISSING, NOT_CONVERTED};
use crate::query::options::parse_count;
use crate::query::{Attribute, Dialect, Extent, Query, QueryError, QueryOptions, parse_number};
use crate::schema::Schema;

const DEFAULT_K: usize = 10;
const DEFAULT_WINDOW: usize = 20;
const DEFAULT_CONSTANT: f64 = 60.0;
const DEFAULT_WEIGHTS: [f64; 2] = [0.3, 0.7];

ruddle_dispatch::errors! {
    pub(super) enum HybridError;
    Syntax(problem: &'static str) => "SEARCH_SYNTAX ", problem;
    Unknown(word: Vec<u8>) => "SEARCH_PARSE_ARGS ", word, ": Unknown argument";
    UnknownIn(word: Vec<u8>, clause: &'static str) => "SEARCH_ARG_UNRECOGNIZED Unknown argument `", word, "` in ", clause;
    Bad(option: &'static str, cause: &'static str) => "SEARCH_PARSE_ARGS ", option, ": ", cause;
    Required(option: &'static str) => "SEARCH_PARSE_ARGS Missing required argument ", option;
    Invalid(option: &'static str) => "SEARCH_SYNTAX Invalid ", option, " value";
    NotPairs(count: usize) =>
        "SEARCH_SYNTAX Invalid argument count: ", count, " (must be a positive even number for key/value pairs)";
    EmptyMethod(method: &'static str) =>
        "SEARCH_PARSE_ARGS Explicitly specifying ", method, " requires at least one argument, argument count must be positive";
    OddMethod(method: &'static str) =>
        "SEARCH_PARSE_ARGS ", method, " expects pairs of key value arguments, argument count must be an even number";
    VectorIn(clause: &'static str) => "SEARCH_VECTOR_NOT_ALLOWED Vector expressions are not allowed in FT.HYBRID ", clause;
    UnknownField(name: Vec<u8>) => "SEARCH_SYNTAX Unknown field `", name, "`";
    NotVectorField(name: Vec<u8>) => "SEARCH_SYNTAX Expected a VECTOR field `", name, "`";
    NoPrefix(name: Vec<u8>) =>
        "SEARCH_PARSE_ARGS Missing prefix: name requires '@' prefix, JSON path require '$' prefix, got: ", name, " in LOAD";
    Dialect => "SEARCH_PARSE_ARGS DIALECT is not supported in FT.HYBRID or any of its subqueries. ",
        "Please check the documentation on search-default-dialect configuration.";
}

impl From<HybridError> for Error {
    fn from(error: HybridError) -> Self {
        Self::OfModule(error.text())
    }
}

pub(super) struct Request<'a> {
    pub(super) options: QueryOptions<'a>,
    pub(super) text: &'a [u8],
    pub(super) text_name: Option<&'a [u8]>,
    pub(super) vector: Vector<'a>,
    pub(super) fusion: Fusion,
    pub(super) score_name: Option<&'a [u8]>,
    pub(super) steps: Steps<'a>,
    pub(super) cursor: Option<CursorOptions>,
}

/// The `VSIM` clause.
pub(super) struct Vector<'a> {
    pub(super) field: &'a [u8],
    parameter: &'a [u8],
    pub(super) extent: Extent,
    filter: Option<&'a [u8]>,
    /// Under their names as attributes of a query.
    settings: Vec<Attribute<'a>>,
    pub(super) name: Option<&'a [u8]>,
}

#[derive(Clone, Copy)]
pub(super) struct Fusion {
    pub(super) method: Method,
    /// How many documents of each ranking count.
    pub(super) window: usize,
}

#[derive(Clone, Copy)]
pub(super) enum Method {
    /// Each ranking adds one over the constant plus the document's rank.
    ReciprocalRank { constant: f64 },
    /// The weights are those of the text's score and of the vector's.
    Linear { weights: [f64; 2] },
}

fn value<'a>(args: &mut Args<'a>, option: &'static str) -> Result<&'a [u8], HybridError> {
    args.optional().ok_or(HybridError::Bad(option, MISSING))
}

/// A count, and then that many arguments.
fn counted<'a>(args: &mut Args<'a>, option: &'static str) -> Result<&'a [&'a [u8]], HybridError> {
    let count = parse_count(value(args, option)?).ok_or(HybridError::Bad(option, NOT_CONVERTED))?;
    args.take(count).map_err(|_| HybridError::Bad(option, MISSING))
}

impl<'a> Request<'a> {
    pub(super) fn parse(mut args: Args<'a>, config: &Config) -> Result<Self, Error> {
        args.flag("2");
        if !args.flag("SEARCH") {
            return Err(HybridError::Syntax(
                "Invalid subqueries count: expected an unsigned integer",
            )
            .into());
        }
        let (text, mut text_name) = (value(&mut args, "SEARCH")?, None);
        let mut options = QueryOptions::new(config);
        (options.dialect, options.scores_tags) = (options.dialect.max(Dialect::Two), false);
        loop {
            let option = args.option().ok_or(HybridError::Syntax("VSIM argument is required"))?;
            match &*option {
                b"VSIM" => break,
                b"SCORER" => options.set_scorer(value(&mut args, "SCORER")?)?,
                b"YIELD_SCORE_AS" => text_name = Some(value(&mut args, "YIELD_SCORE_AS")?),
                b"DIALECT" => return Err(HybridError::Dialect.into()),
                _ => return Err(HybridError::UnknownIn(option.sent.to_vec(), "SEARCH").into()),
            }
        }
        let vector = Vector::parse(&mut args)?;
        let fusion = Fusion {
            method: Method::ReciprocalRank { constant: DEFAULT_CONSTANT },
            window: DEFAULT_WINDOW,
        };
        let (score_name, steps, cursor) = Default::default();
        let mut request =
            Self { options, text, text_name, vector, fusion, score_name, steps, cursor };
        request.read_rest(args, config)?;
        Ok(request)
    }

    fn read_rest(&mut self, mut args: Args<'a>, config: &Config) -> Outcome {
        let mut is_sorted = true;
        while let Some(option) = args.option() {
            match &*option {
                b"COMBINE" => self.read_fusion(&mut args)?,
                b"NOSORT" => is_sorted = false,
                b"PARAMS" => self.options.parameters.read(&mut args)?,
                b"WITHCURSOR" => self.cursor = Some(CursorOptions::read(&mut args, config)?),
                b"TIMEOUT" => {
                    let limit_ms = parse_count(value(&mut args, "TIMEOUT")?);
                    self.options.timeout_ms =
                        limit_ms.ok_or(HybridError::Bad("TIMEOUT", NOT_CONVERTED))? as u64;
                }
                b"DIALECT" => return Err(HybridError::Dialect.into()),
                b"EXPLAINSCORE" => {
                    return Err(QueryError::Option(
                        "EXPLAINSCORE is not yet supported by FT.HYBRID",
                    )
                    .into());
                }
                _ if self.steps.read(&option, &mut args, config)? => {}
                _ => return Err(HybridError::Unknown(option.sent.to_vec()).into()),
            }
        }
        if is_sorted && self.cursor.is_none() {
            self.steps.limit_by_default();
        }
        Ok(())
    }

    fn read_fusion(&mut self, args: &mut Args<'a>) -> Result<(), HybridError> {
        let name = ["RRF", "LINEAR"].into_iter().find(|name| args.flag(name));
        let name = name.ok_or(HybridError::Bad("COMBINE", "Invalid value for argument"))?;
        let pairs = match counted(args, name)?.as_chunks() {
            (_, [_]) => return Err(HybridError::OddMethod(name)),
            ([], _) => return Err(HybridError::EmptyMethod(name)),
            (pairs, _) => pairs,
        };
        let (mut constant, mut weights) = (DEFAULT_CONSTANT, [None; 2]);
        for &[option, text] in pairs {
            let number = |option| parse_number(text).ok_or(HybridError::Bad(option, NOT_CONVERTED));
            match (name, &*Keyword::new(option)) {
                ("RRF", b"CONSTANT") => constant = number("CONSTANT")?,
                ("LINEAR", b"ALPHA") => weights[0] = Some(number("ALPHA")?),
                ("LINEAR", b"BETA") => weights[1] = Some(number("BETA")?),
                (_, b"YIELD_SCORE_AS") => self.score_name = Some(text),
                (_, b"WINDOW") if number("WINDOW")? < 1.0 => {
                    return Err(HybridError::Bad("WINDOW", "Value below minimum"));
                }
                (_, b"WINDOW") => {
                    self.fusion.window =
                        parse_count(text).ok_or(HybridError::Bad("WINDOW", NOT_CONVERTED))?
                }
                _ => return Err(HybridError::Unknown(option.to_vec())),
            }
        }
        self.fusion.method = match weights {
            _ if name == "RRF" => Method::ReciprocalRank { constant },
            [None, None] => Method::Linear { weights: DEFAULT_WEIGHTS },
            [Some(alpha), Some(beta)] => Method::Linear { weights: [alpha, beta] },
            [None, _] => return Err(HybridError::Syntax("Missing value for ALPHA")),
            [_, None] => return Err(HybridError::Syntax("Missing value for BETA")),
        };
        Ok(())
    }

    /// The query for the ranking by vector. Its distances are those of clause 0.
    pub(super) fn vector_query<'q>(&'q self, schema: &'q Schema) -> Result<Query<'q>, Error> {
        let Vector { field, parameter, extent, filter, ref settings, .. } = self.vector;
        if let Some(filter) = filter
            && Query::parse(filter, schema, &self.options)?.has_vectors()
        {
            return Err(HybridError::VectorIn("VSIM FILTER").into());
        }
        let extent = if let Extent::Nearest(k) = extent {
            Extent::Nearest(k.min(self.fusion.window))
        } else {
            extent
        };
        Ok(Query::of_vectors(
            [field, parameter],
            extent,
            settings.clone(),
            filter,
            schema,
            &self.options,
        )?)
    }
}

impl<'a> Vector<'a> {
    fn parse(args: &mut Args<'a>) -> Result<Self, HybridError> {
        let field = args.optional().ok_or(HybridError::Syntax("Missing vector field name"))?;
        let field = field
            .strip_prefix(b"@")
            .ok_or(HybridError::Syntax("Missing @ prefix for vector field name"))?;
        let parameter = args
            .optional()
            .ok_or(HybridError::Syntax("Missing vector argument"))?
            .strip_prefix(b"$");
        let parameter = parameter.ok_or(HybridError::Syntax(
            "Invalid vector argument, expected a parameter name starting with $",
        ))?;
        let (filter, settings, name) = Default::default();
        let mut vector =
            Self { field, parameter, extent: Extent::Nearest(DEFAULT_K), filter, settings, name };
        if let Some(clause) = ["KNN", "RANGE"].into_iter().find(|clause| args.flag(clause)) {
            vector.read_extent(clause, counted(args, clause)?)?;
        }
        if args.flag("FILTER") {
            vector.read_filter(args)?;
        }
        if args.flag("YIELD_SCORE_AS") {
            vector.name = Some(value(args, "YIELD_SCORE_AS")?);
        }
        Ok(vector)
    }

    fn read_extent(
        &mut self,
        clause: &'static str,
        words: &'a [&'a [u8]],
    ) -> Result<(), HybridError> {
        let (pairs @ [_, ..], []) = words.as_chunks() else {
            return Err(HybridError::NotPairs(words.len()));
        };
        let mut extent = None;
        for &[option, text] in pairs {
            match (clause, &*Keyword::new(option)) {
                ("KNN", b"K") => {
                    extent = Some(Extent::Nearest(
                        parse_count(text).filter(|&k| k > 0).ok_or(HybridError::Invalid("K"))?,
                    ));
                }
                ("RANGE", b"RADIUS") => {
                    let radius = parse_number(text).filter(|&radius| radius >= 0.0);
                    extent = Some(Extent::Within(radius.ok_or(HybridError::Invalid("RADIUS"))?));
                }
                ("KNN", b"EF_RUNTIME" | b"SHARD_K_RATIO") | ("RANGE", b"EPSILON") => {
                    self.settings.push(Attribute { name: option, value: text.into() })
                }
                _ => return Err(HybridError::UnknownIn(option.to_vec(), clause)),
            }
        }
        self.extent =
            extent.ok_or(HybridError::Required(if clause == "KNN" { "K" } else { "RADIUS" }))?;
        Ok(())
    }

    /// A query alone, or a count and then a query with its options.
    fn read_filter(&mut self, args: &mut Args<'a>) -> Result<(), HybridError> {
        if args.rest().first().and_then(|count| parse_count(count)).is_none() {
            self.filter = Some(value(args, "FILTER")?);
            return Ok(());
        }
        let mut words = Args::new(args.command(), counted(args, "FILTER")?, 0);
        self.filter = Some(value(&mut words, "FILTER")?);
        while let Some(option) = words.option() {
            let [name, value]: [&[u8]; 2] = match &*option {
                b"POLICY" if words.flag("ADHOC") => [b"HYBRID_POLICY", b"ADHOC_BF"],
                b"POLICY" if words.flag("BATCHES") => [b"HYBRID_POLICY", b"BATCHES"],
                b"POLICY" => return Err(HybridError::Bad("POLICY", "Invalid value for argument")),
                b"BATCH_SIZE" => [option.sent, value(&mut words, "BATCH_SIZE")?],
                _ => return Err(HybridError::Unknown(option.sent.to_vec())),
            };
            self.settings.push(Attribute { name, value: value.into() });
        }
        Ok(())
    }
}
