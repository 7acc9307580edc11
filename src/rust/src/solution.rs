//! A fitted model on its way to and from R.

use extendr_api::prelude::*;
use nalgebra::DVector;
use postmatch_core::model::Fit;

use crate::input::Input;
use crate::output::{indices, matrix, numbers};

pub fn read_fit(input: &Input) -> Fit {
    let fit = input.part("fit");
    let coefficients = DVector::from_column_slice(fit.numbers("coefficients"));
    Fit { kept: fit.indices("kept"), coefficients, root: fit.matrix("root") }
}

pub fn write_fit(fit: &Fit) -> List {
    list!(
        kept = indices(&fit.kept),
        coefficients = numbers(fit.coefficients.as_slice()),
        root = matrix(&fit.root)
    )
}
