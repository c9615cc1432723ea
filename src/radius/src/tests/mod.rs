mod dictionaries;
mod examples;
mod properties;

use super::*;

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<char> = text.chars().filter(|c| !c.is_whitespace()).collect();
    digits.chunks(2).map(|pair| u8::from_str_radix(&String::from_iter(pair), 16).unwrap()).collect()
}

fn lines(dictionary: &Dictionary, attributes: &Attributes) -> Vec<String> {
    dictionary.describe(attributes).iter().map(|one| format!("{} = {}", one.name, one.value)).collect()
}
