//! Typed access to a JSON object, with errors that name the key.

use serde_json::Value;

#[derive(Clone, Copy)]
pub(super) struct Fields<'a>(pub &'a Value);

impl<'a> Fields<'a> {
    fn get<T>(
        self,
        key: &str,
        default: Option<T>,
        wanted: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<T, String> {
        match &self.0[key] {
            Value::Null => default.ok_or(format!("the key {key} is missing")),
            value => read(value).ok_or(format!("{key} is {value}, but must be {wanted}")),
        }
    }

    pub fn size(self, key: &str, default: Option<usize>) -> Result<usize, String> {
        let read = |value: &Value| {
            Some(value.as_u64().filter(|size| (1..1 << 30).contains(size))? as usize)
        };
        self.get(key, default, "a positive whole number", read)
    }

    pub fn number(self, key: &str, default: Option<f64>) -> Result<f64, String> {
        self.get(key, default, "a number, 0 or more", |value| {
            value.as_f64().filter(|&number| number >= 0.0)
        })
    }

    pub fn flag(self, key: &str, default: bool) -> Result<bool, String> {
        self.get(key, Some(default), "true or false", Value::as_bool)
    }

    pub fn text(self, key: &str, default: Option<&'a str>) -> Result<&'a str, String> {
        self.get(key, default, "a string", Value::as_str)
    }
}
