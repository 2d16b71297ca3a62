//! Two methods that tune hyperparameters while a model trains, each a
//! [`Learner`](tokensift_lm::Learner).
//!
//! | module | learns | from |
//! |---|---|---|
//! | [`stn`] | Dropout rates and augmentations, as a schedule | How the weights respond to them, which the network learns too |
//! | [`bambi`] | A representation or a penalty, for each party that holds some columns of a table | Zeroth-order differences, since no party can see the others' columns |

pub mod bambi;
pub mod stn;
