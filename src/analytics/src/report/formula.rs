//! A column as an operator writes it: `user`, or `bits = (upload_octets + download_octets) * 8`.

use std::net::IpAddr;

use flow::rdr::is_plain_name;

use super::{Column, Type, Value};

/// It bounds the depth of an expression too.
const MAX_BYTES: usize = 400;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Formula {
    pub column: Column,
    expression: Expression,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Expression {
    Number(i128),
    Field(usize),
    Domain(Box<Self>),
    Operation(Box<Self>, char, Box<Self>),
}

type Parsed = Result<(Expression, Type), String>;

struct Parser<'a> {
    rest: &'a str,
    fields: &'a [Column],
}

impl Formula {
    pub fn parse(text: &str, fields: &[Column]) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("a column is written in at most {MAX_BYTES} bytes"));
        }
        let (name, rest) = text.split_once('=').unwrap_or((text, text));
        let mut parser = Parser { rest, fields };
        let (expression, kind) = parser.sum()?;
        if !parser.rest.trim().is_empty() {
            return Err(format!("{:?} is not understood; the operators are +, - and *", parser.rest.trim()));
        }
        if name == text && !matches!(expression, Expression::Field(_)) {
            return Err(format!("this column needs a name; write \"NAME = {}\"", text.trim()));
        }
        is_plain_name(name.trim())?;
        Ok(Self { column: Column::new(name.trim(), kind), expression })
    }

    /// Arithmetic on an empty field, or beyond 127 bits, gives an empty one.
    pub fn value(&self, fields: &[Value]) -> Value {
        self.expression.value(fields).unwrap_or(Value::Null)
    }
}

impl Expression {
    fn value(&self, fields: &[Value]) -> Option<Value> {
        match self {
            Self::Number(number) => Some(Value::Integer(*number)),
            Self::Field(index) => fields.get(*index).cloned(),
            Self::Domain(host) => {
                let Value::Text(host) = host.value(fields)? else { return None };
                Some(Value::Text(domain(&host)))
            }
            Self::Operation(left, operator, right) => {
                let operation = match operator {
                    '+' => i128::checked_add,
                    '-' => i128::checked_sub,
                    _ => i128::checked_mul,
                };
                operation(left.value(fields)?.integer()?, right.value(fields)?.integer()?).map(Value::Integer)
            }
        }
    }
}

impl Parser<'_> {
    fn sum(&mut self) -> Parsed {
        self.chain(&['+', '-'], |parser| parser.chain(&['*'], Self::term))
    }

    fn chain(&mut self, operators: &[char], operand: fn(&mut Self) -> Parsed) -> Parsed {
        let mut left = operand(self)?;
        while let Some(&operator) = operators.iter().find(|operator| self.take(**operator)) {
            let right = operand(self)?;
            if left.1 == Type::Text || right.1 == Type::Text {
                return Err(format!("{operator} takes numbers and times, and one of its sides is text"));
            }
            left = (Expression::Operation(left.0.into(), operator, right.0.into()), Type::Integer);
        }
        Ok(left)
    }

    fn term(&mut self) -> Parsed {
        if self.take('(') {
            return self.bracketed();
        }
        let rest = self.rest.trim_start();
        let word;
        (word, self.rest) = rest.split_at(rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len()));
        if word == "domain" && self.take('(') {
            let (host, Type::Text) = self.bracketed()? else { return Err("domain() takes text".into()) };
            return Ok((Expression::Domain(host.into()), Type::Text));
        }
        match (word.parse(), self.fields.iter().enumerate().find(|(_, field)| field.name == word)) {
            (Ok(number), _) => Ok((Expression::Number(number), Type::Integer)),
            (_, Some((index, field))) => Ok((Expression::Field(index), field.kind)),
            _ if word.is_empty() => Err(format!("a field or a number must stand before {rest:?}")),
            _ => {
                let names: Vec<&str> = self.fields.iter().map(|field| field.name.as_str()).collect();
                Err(format!("there is no field {word:?}; the fields are {}", names.join(", ")))
            }
        }
    }

    fn bracketed(&mut self) -> Parsed {
        let inner = self.sum()?;
        self.take(')').then_some(inner).ok_or_else(|| "a bracket is not closed".into())
    }

    fn take(&mut self, sign: char) -> bool {
        self.rest.trim_start().strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }
}

/// `example.com` of `WWW.Example.com:8080`, and `example.co.uk` of `www.example.co.uk`. An address stays whole.
fn domain(host: &str) -> String {
    let host = host.rsplit_once(':').filter(|(name, _)| !name.contains(':')).map_or(host, |(name, _)| name);
    let host = host.trim_end_matches('.').to_lowercase();
    if host.parse::<IpAddr>().is_ok() {
        return host;
    }
    psl::domain_str(&host).unwrap_or(&host).into()
}

#[cfg(test)]
mod tests {
    use super::domain;

    #[test]
    fn a_host_gives_the_domain_that_is_registered_under_its_public_suffix() {
        for (host, expected) in [
            ("WWW.Example.com:8080", "example.com"),
            ("www.example.co.uk.", "example.co.uk"),
            ("cdn.example.gob.mx", "example.gob.mx"),
            ("a.b.blogspot.com", "b.blogspot.com"),
            ("intranet", "intranet"),
            ("192.0.2.1:80", "192.0.2.1"),
            ("2001:db8::1", "2001:db8::1"),
        ] {
            assert_eq!(domain(host), expected);
        }
    }
}
