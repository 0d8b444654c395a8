//! The lists that rules and rates are built from.

/// Adds to a list, in which `None` matches everything.
pub(crate) fn extend(
    list: &mut Option<Vec<String>>,
    items: impl IntoIterator<Item = impl Into<String>>,
) {
    list.get_or_insert_default().extend(items.into_iter().map(Into::into));
}
