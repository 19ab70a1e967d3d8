//! Computing that needs nothing of the core. The driver does it while others may run the core.

use std::cell::RefCell;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Signal;

/// Work for the driver. Once it has called this, it calls [`Asides::collect`].
pub type Aside = Box<dyn FnOnce() + Send>;

pub struct Asides {
    waiting: RefCell<Vec<Aside>>,
    done: Signal,
}

impl Asides {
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

    pub fn take(&self) -> Vec<Aside> {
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
        let asides = Rc::new(Asides::new(Signal::new(&exec)));
        for number in [2, 3] {
            let (asides, results) = (asides.clone(), results.clone());
            exec.spawn(async move {
                let square = asides.compute(move || number * number).await;
                results.borrow_mut().push((number, square));
            });
        }
        exec.run();
        for (work, expected) in asides.take().into_iter().rev().zip([&[(3, 9)][..], &[(3, 9), (2, 4)]]) {
            work();
            asides.collect();
            exec.run();
            assert_eq!(*results.borrow(), expected);
        }
    }
}
