//! The signature base (RFC 9421, 2.5).

use agentsig_core::Failure;

use crate::fields::Fields;
use crate::query::QueryParams;
use crate::{Component, Message, SignatureParams, derived, malformed, unsupported};

impl SignatureParams<'_> {
    /// The exact text that a signature with these parameters signs for `message`. A covered field
    /// that is absent is an error, not an empty string.
    pub fn base(&self, message: &Message<'_>) -> Result<String, Failure> {
        let (components, max) = (self.components(), message.max_components);
        if components.len() > max {
            return Err(malformed(format!(
                "the signature covers {} components; the limit is {max}",
                components.len()
            )));
        }
        let (mut base, mut fields) = (String::with_capacity(640), Fields::default());
        let mut query = QueryParams::new(components);
        for (index, component) in components.iter().enumerate() {
            if components[..index].contains(component) {
                return Err(malformed(format!("{component} is covered twice")));
            }
            check_parameters(component, message)?;
            component.write(&mut base);
            base.push_str(": ");
            let start = base.len();
            if component.name().starts_with('@') {
                derived::write(component, message, &mut query, &mut base)?;
            } else {
                fields.write(component, message, &mut base)?;
            }
            let value = &base[start..];
            if !value.is_ascii() || value.contains('\n') {
                return Err(malformed(format!(
                    "the value of {component} is not one line of ASCII"
                )));
            }
            base.push('\n');
        }
        base.push_str("\"@signature-params\": ");
        self.write(&mut base);
        Ok(base)
    }
}

fn check_parameters(component: &Component<'_>, message: &Message<'_>) -> Result<(), Failure> {
    let is_field = !component.name().starts_with('@');
    for (name, value) in component.parameters.iter() {
        let is_flag = value.as_boolean() == Some(true);
        let fits = match name {
            "req" => is_flag && message.response.is_some(),
            "sf" | "tr" => is_flag && is_field,
            "bs" => {
                is_flag && is_field && !component.flag("sf") && component.string("key").is_none()
            }
            "key" => is_field && value.as_string().is_some(),
            "name" => component.name() == "@query-param" && value.as_string().is_some(),
            _ => {
                return Err(unsupported(format!("the parameter {name} of {component} is unknown")));
            }
        };
        if !fits {
            return Err(malformed(format!("the parameter {name} does not fit {component} here")));
        }
    }
    Ok(())
}
