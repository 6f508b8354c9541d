//! Where a row's objects are: keys and folders that are named after it, and URLs that lead into the store.

use schemars::JsonSchema;
use serde::Deserialize;

/// A path in the store that names columns in braces, like `avatars/{avatar}`.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    start: String,
    columns: Vec<(String, String)>,
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let mut parts = text.split('{');
        let start = parts.next().unwrap_or_default().to_owned();
        let column = |part: &str| {
            let (name, after) = part.split_once('}').filter(|(name, _)| !name.is_empty())?;
            Some((name.to_owned(), after.to_owned()))
        };
        let columns: Option<Vec<_>> = parts.map(column).collect();
        let columns = columns
            .filter(|all| !all.is_empty() && text.matches('}').count() == all.len())
            .ok_or("name columns of the row in braces, like \"previews/{id}/\"")?;
        let is_odd = |segment: &str| {
            ["", ".", ".."].contains(&segment) || segment.contains(char::is_control)
        };
        match text.strip_suffix('/').unwrap_or(text).split('/').any(is_odd) {
            true => Err("write a relative path, with no empty, `.` or `..` segment"),
            false => Ok(Self { start, columns }),
        }
    }

    /// The text before the first column.
    pub fn start(&self) -> &str {
        &self.start
    }

    /// Each column, with the text after it.
    pub fn columns(&self) -> &[(String, String)] {
        &self.columns
    }
}

/// Some characters of a value: `[0]` is the first, `[2:4]` the third and fourth, and `[4:]` all after four.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slice {
    pub skip: u32,
    pub length: Option<u32>,
}

impl Slice {
    /// Splits a name like `uuid[0:2]`. Any other text is all name.
    pub fn split_off(text: &str) -> (&str, Option<Self>) {
        let sliced = || {
            let (name, range) = text.strip_suffix(']')?.rsplit_once('[')?;
            let place = |text: &str| text.parse::<u16>().ok().map(u32::from);
            let (from, to) = range.split_once(':').unzip();
            let skip = if from == Some("") { 0 } else { place(from.unwrap_or(range))? };
            let length = match to {
                None => Some(1),
                Some("") => None,
                Some(to) => Some(place(to)?.checked_sub(skip).filter(|length| *length > 0)?),
            };
            Some((name, Some(Self { skip, length })))
        };
        sliced().unwrap_or((text, None))
    }
}

/// Like `previews/{id}/`.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Folder(pub Pattern);

impl TryFrom<String> for Folder {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let pattern = Pattern::parse(&text)?;
        if !text.ends_with('/') {
            Err("a folder ends in a slash: without one, row 5 would take the folder of row 50")
        } else if text.contains("}{") {
            Err(
                "put a separator between two columns, or 1 and 23 would share a folder with 12 and 3",
            )
        } else {
            Ok(Self(pattern))
        }
    }
}

/// A URL, or a path on the application's own site, at which the store's root is served.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct BaseUrl(String);

impl BaseUrl {
    /// The URL with its host in lower case, and without `http:`, `https:` or their default ports.
    pub fn plain(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for BaseUrl {
    type Error = &'static str;

    /// The database compares this as text with the start of each stored URL. A URL parser would
    /// encode the host and the path, which would then no longer match.
    fn try_from(text: String) -> Result<Self, Self::Error> {
        const FORM: &str = "write a URL like \"https://cdn.example.org/\" or a path like \"/uploads/\", with a slash at its end";
        let is_odd = |c: char| "?#*@".contains(c) || c.is_whitespace() || c.is_control();
        if !text.ends_with('/') || text.contains(is_odd) {
            return Err(FORM);
        }
        let Some((scheme, rest)) = text.split_once("://") else {
            let is_path = text.starts_with('/') && !text.starts_with("//");
            return if is_path { Ok(Self(text)) } else { Err(FORM) };
        };
        let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+.-".contains(c));
        let (host, path) =
            rest.split_once('/').filter(|(host, _)| is_scheme && !host.is_empty()).ok_or(FORM)?;
        let host = [":80", ":443"].iter().find_map(|port| host.strip_suffix(port)).unwrap_or(host);
        let scheme = match scheme.to_ascii_lowercase() {
            web if ["http", "https"].contains(&&*web) => String::new(),
            other => other + ":",
        };
        Ok(Self(format!("{scheme}//{}/{path}", host.to_ascii_lowercase())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_could_reach_another_rows_is_refused() {
        let read = |text: &str| Folder::try_from(text.to_owned());
        assert_eq!(
            read("a/{x}-{y}/").unwrap().0.columns(),
            [("x".into(), "-".into()), ("y".into(), "/".into())]
        );
        for text in [
            "a/",
            "a/{id}",
            "/a/{id}/",
            "a//{id}/",
            "a/../{id}/",
            "{a}{b}/",
            "a/{}/",
            "a/{id/",
            "a}/{id}/",
            "",
        ] {
            assert!(read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_slice_counts_from_zero_and_leaves_out_its_end() {
        let read = |text| Slice::split_off(text).1.map(|slice| (slice.skip, slice.length));
        let slices = ["a[0]", "a[2:4]", "a[:2]", "a[4:]"].map(read);
        assert_eq!(slices, [(0, Some(1)), (2, Some(2)), (0, Some(2)), (4, None)].map(Some));
        for text in ["a", "a[]", "a[2:2]", "a[3:1]", "a[-1]", "a[x]", "a[1:2:3]", "a[99999999999]"]
        {
            assert_eq!(Slice::split_off(text), (text, None));
        }
    }

    #[test]
    fn spellings_of_a_base_agree() {
        let read = |text: &str| BaseUrl::try_from(text.to_owned()).map(|base| base.0);
        for text in ["https://cdn.example.org/A/", "HTTP://CDN.example.org:80/A/"] {
            assert_eq!(read(text).as_deref(), Ok("//cdn.example.org/A/"));
        }
        assert_eq!([read("S3://b/"), read("/up/")], [Ok("s3://b/".into()), Ok("/up/".into())]);
        for text in [
            "https://cdn.example.org",
            "cdn.example.org/",
            "https://*.example.org/",
            "https://",
            "://a/",
            "//a/",
            "",
        ] {
            assert!(read(text).is_err(), "{text}");
        }
    }
}
