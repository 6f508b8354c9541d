//! Recognizes payment card numbers: a known issuer, its length, and Luhn's check digit.

use lapse_planner::catalog::{Column, Table};
use lapse_planner::sql::{Limit, ROW, Statement, literal};

/// Selects the values with a long run of digits, among about `$limit` rows from all over the table. A nondeterministic
/// collation would refuse the pattern.
pub(super) fn sample(table: &Table, column: &Column) -> Statement {
    Statement::new(format!(
        "SELECT value FROM (\n\
         SELECT left({}::text, 100000) FROM {} {ROW} TABLESAMPLE SYSTEM (\n\
         (SELECT least(100, 100.0 * {Limit} / greatest(reltuples, 1)) FROM pg_class WHERE oid = {}::regclass))\n\
         LIMIT 2 * {Limit}) sample (value) WHERE value COLLATE \"C\" ~ '([0-9][ -]?){{14}}'",
        ROW.column(&column.name),
        table.sql(),
        literal(&table.sql())
    ))
}

pub(super) fn has_number(text: &str) -> bool {
    let is_part = |c: char| c.is_alphanumeric() || c == '-';
    // A hex digest or a UUID has letters among its digits, and so is no group of digits.
    let is_group = |word: &&String| word.len() >= 3 && word.bytes().all(|b| b.is_ascii_digit());
    let words = text.replace("\\n", " ");
    words.split(|c: char| !is_part(c) && c != ' ' && c != '.').any(|run| {
        let words: Vec<_> =
            run.split(' ').map(|word| word.trim_end_matches('.').replace('-', "")).collect();
        (0..words.len()).any(|first| {
            let mut digits = String::new();
            words[first..].iter().take(5).take_while(is_group).any(|word| {
                digits += word;
                is_card(&digits)
            })
        })
    })
}

fn is_card(digits: &str) -> bool {
    let length = match digits.get(..4).and_then(|issuer| issuer.parse::<u16>().ok()) {
        Some(3400..=3499 | 3700..=3799) => 15,
        Some(3000..=3059 | 3600..=3699 | 3800..=3899) => 14,
        Some(2221..=2720 | 3528..=3589 | 4000..=4999 | 5100..=5599) => 16,
        Some(6011 | 6200..=6299 | 6440..=6599) => 16,
        _ => return false,
    };
    let weighted = |(place, digit): (usize, u8)| {
        let value = u32::from(digit - b'0') << (place % 2);
        value / 10 + value % 10
    };
    digits.len() == length && digits.bytes().rev().enumerate().map(weighted).sum::<u32>() % 10 == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn test_cards_are_found_however_they_are_written_and_other_numbers_are_not() {
        for text in [
            "4242424242424242",
            "my card is 4242 4242 4242 4242.",
            "order 1234 5555-5555-5555-4444 1230",
            "{\"pan\":\"378282246310005\"}",
            "{\"note\":\"card\\n3782 822463 10005\"}",
        ] {
            assert!(has_number(text), "{text}");
        }
        for text in [
            "4242424242424241",
            "42424242424242420",
            "0.4242424242424242",
            "a4242424242424242f",
            "42424242-4242-4242-abcd-000000000000",
            "1766221200000000",
        ] {
            assert!(!has_number(text), "{text}");
        }
    }
}
