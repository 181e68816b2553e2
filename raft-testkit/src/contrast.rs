//! Shows two values that should be equal, however large, by the place where they part.

use std::fmt::Debug;

/// How many bytes are shown before the first difference, and from it on.
const CONTEXT: usize = 160;

pub(crate) fn contrast<T: Debug + ?Sized>(one: &T, other: &T) -> [String; 2] {
    let texts = [format!("{one:?}"), format!("{other:?}")];
    let shared = texts[0].bytes().zip(texts[1].bytes()).take_while(|(a, b)| a == b).count();
    texts.map(|text| {
        let start = text.floor_char_boundary(shared.saturating_sub(CONTEXT));
        let end = text.floor_char_boundary(shared + CONTEXT);
        let mark = |cut| if cut { "..." } else { "" };
        format!("{}{}{}", mark(start > 0), &text[start..end], mark(end < text.len()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_deep_in_a_large_value_is_shown_and_a_small_value_is_whole() {
        let large = |middle| ("é".repeat(5000), middle, "é".repeat(5000));
        let [one, other] = contrast(&large(17), &large(42));
        assert!(one.contains("17") && other.contains("42") && one.len() < 400, "{one}");
        assert!(one.starts_with("...") && one.ends_with("..."));
        assert_eq!(contrast(&Some(1), &None), ["Some(1)", "None"]);
    }
}
