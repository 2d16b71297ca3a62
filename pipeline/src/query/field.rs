//! The SQL function `field(fields, 'meta.source')`.

use std::sync::Arc;

use arrow::array::{AsArray, LargeStringArray};
use arrow::datatypes::DataType::LargeUtf8;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use tokensift_datasets::field_text;

/// The text of a field of a JSON object, or null.
pub(super) fn function() -> ScalarUDF {
    let evaluate = |arguments: &[ColumnarValue]| {
        let arguments = ColumnarValue::values_to_arrays(arguments)?;
        let pairs = arguments[0].as_string::<i64>().iter().zip(arguments[1].as_string::<i64>());
        let values: LargeStringArray = pairs.map(|(json, path)| field_text(json?, path?)).collect();
        Ok(ColumnarValue::Array(Arc::new(values)))
    };
    create_udf("field", vec![LargeUtf8; 2], LargeUtf8, Volatility::Immutable, Arc::new(evaluate))
}
