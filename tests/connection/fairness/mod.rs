//! Nothing that is due waits long behind other work.

mod task_budget;
mod turns;
