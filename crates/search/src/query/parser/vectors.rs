//! The `KNN` clause, and the vector of any clause.

use ruddle_datatypes::number::parse_integer;

use super::{Parsed, Parser};
use crate::query::lexer::{Kind, Spelling};
use crate::query::syntax::{Attribute, Extent, FieldName, VectorClause};
use crate::query::{MAX_VECTOR_CLAUSES, QueryError};

impl<'a> Parser<'a, '_> {
    /// The parameter that holds a vector.
    pub(super) fn vector(
        &mut self,
        field: FieldName<'a>,
        extent: Extent,
    ) -> Parsed<VectorClause<'a>> {
        if self.next.kind != Kind::Word(Spelling::Parameter) {
            return Err(self.unexpected());
        }
        self.vector_clauses += 1;
        if self.vector_clauses > MAX_VECTOR_CLAUSES {
            return Err(QueryError::TooManyVectorClauses);
        }
        let parameter = self.advance().text;
        let blob = self.parameter(parameter)?;
        let (settings, attributes) = (Vec::new(), Vec::new());
        Ok(VectorClause { field, extent, parameter, blob, settings, alias: None, attributes })
    }

    /// What follows `=>[`.
    pub(super) fn nearest(&mut self) -> Parsed<VectorClause<'a>> {
        if !matches!(self.next.kind, Kind::Word(_)) {
            return Err(self.unexpected());
        }
        let (is_knn, name) = (self.is_keyword("KNN"), self.advance());
        let count = |text| parse_integer(text).and_then(|count| usize::try_from(count).ok());
        let text = self.next.text;
        let k = match self.next.kind {
            Kind::Number(_) => count(text).ok_or_else(|| self.unexpected())?,
            Kind::Word(Spelling::Parameter) => {
                let value = self.parameter(text)?;
                count(value)
                    .ok_or_else(|| QueryError::ParameterNotNumber(value.to_vec(), text.to_vec()))?
            }
            _ => return Err(self.unexpected()),
        };
        self.advance();
        let field = self.field()?;
        let mut clause = self.vector(field, Extent::Nearest(k))?;
        while self.next.kind == Kind::Word(Spelling::Bare) && clause.alias.is_none() {
            let is_alias = self.is_keyword("AS");
            let (name, value) = (self.advance().text, self.value()?);
            if is_alias {
                clause.alias = Some(value);
            } else {
                clause.settings.push(Attribute { name, value });
            }
        }
        if !is_knn {
            return Err(QueryError::NotKnn(name.offset, name.text.to_vec()));
        }
        self.expect(b']')?;
        if self.next.kind == Kind::Arrow {
            self.attributes(&mut clause.attributes)?;
        }
        Ok(clause)
    }
}
