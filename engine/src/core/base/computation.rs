//! Computing that needs nothing of the core. The driver does it while others may run the core.

use std::cell::RefCell;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Signal;

/// Work for the driver. Once it has called this, it calls [`Computations::collect`].
pub type Computation = Box<dyn FnOnce() + Send>;

pub struct Computations {
    waiting: RefCell<Vec<Computation>>,
    done: Signal,
}

impl Computations {
    pub(super) fn new(done: Signal) -> Self {
        Self { waiting: RefCell::default(), done }
    }

    /// Waits for `work`, which has let go of all that it held by then.
    pub async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let result = Arc::new(Mutex::new(None));
        let place = result.clone();
        self.waiting.borrow_mut().push(Box::new(move || {
            let value = work();
            *place.lock() = Some(value);
        }));
        self.done.until(|| result.lock().is_some()).await;
        result.lock().take().expect("it has just been seen")
    }

    pub fn take(&self) -> Vec<Computation> {
        self.waiting.take()
    }

    /// Lets the tasks whose work is done go on.
    pub fn collect(&self) {
        self.done.notify();
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::super::Executor;
    use super::*;

    #[test]
    fn each_task_gets_its_own_result_in_whatever_order_the_work_is_done() {
        let (exec, results) = (Rc::<Executor>::default(), Rc::new(RefCell::new(Vec::new())));
        let computations = Rc::new(Computations::new(Signal::new(&exec)));
        for number in [2, 3] {
            let (computations, results) = (computations.clone(), results.clone());
            exec.spawn(async move {
                let square = computations.compute(move || number * number).await;
                results.borrow_mut().push((number, square));
            });
        }
        exec.run(|| {});
        for (work, expected) in computations.take().into_iter().rev().zip([&[(3, 9)][..], &[(3, 9), (2, 4)]])
        {
            work();
            computations.collect();
            exec.run(|| {});
            assert_eq!(*results.borrow(), expected);
        }
    }
}
