//! Moving the contents of a smart pointer or a vector to a fresh allocation, without cloning them.
#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::ptr;
use std::sync::Arc;

pub(crate) fn boxed<T>(place: &mut Box<T>) {
    let fresh = Box::new_uninit();
    // SAFETY: the box is read out and written back with nothing between that can unwind: moving
    // out of a box frees it, and allocators do not panic.
    unsafe { ptr::write(place, Box::write(fresh, *ptr::read(place))) }
}

/// Keeps the capacity, since that is what the entry was charged for.
#[inline(always)]
pub(crate) fn vector<T>(place: &mut Vec<T>) {
    let (len, mut fresh) = (place.len(), Vec::with_capacity(place.capacity()));
    // SAFETY: the buffers are distinct, and the new one has room. The items then belong to it alone.
    unsafe {
        ptr::copy_nonoverlapping(place.as_ptr(), fresh.as_mut_ptr(), len);
        place.set_len(0);
        fresh.set_len(len);
    }
    *place = fresh;
}

#[inline(always)]
pub(crate) fn string(place: &mut String) {
    // SAFETY: the bytes stay as they are.
    vector(unsafe { place.as_mut_vec() });
}

/// Returns the contents in their new place, which spares the caller a second atomic check. Does
/// nothing if another `Arc` or `Weak` points to them.
#[inline]
pub(crate) fn shared<T>(place: &mut Arc<T>) -> Option<&mut T> {
    let contents = Arc::get_mut(place)?;
    let fresh = Arc::into_raw(Arc::<T>::new_uninit()).cast::<T>().cast_mut();
    // SAFETY: we are the only owner of both, and the copy initialises the new one. The original is
    // freed without being dropped, as a `ManuallyDrop<T>`, which has the layout of `T`. Nothing
    // unwinds while there are two copies, and `place` stays borrowed for as long as the result.
    unsafe {
        ptr::copy_nonoverlapping(contents, fresh, 1);
        let old = Arc::into_raw(std::mem::replace(place, Arc::from_raw(fresh)));
        drop(Arc::from_raw(old as *const ManuallyDrop<T>));
        Some(&mut *fresh)
    }
}

/// [`shared`] for a slice.
#[inline]
pub(crate) fn shared_slice<T>(place: &mut Arc<[T]>) -> Option<&mut [T]> {
    let contents = Arc::get_mut(place)?;
    let fresh = Arc::into_raw(Arc::<[T]>::new_uninit_slice(contents.len())) as *mut [T];
    // SAFETY: as in `shared`. The slices are equally long, so the copy initialises every item.
    unsafe {
        ptr::copy_nonoverlapping(contents.as_ptr(), fresh.cast(), contents.len());
        let old = Arc::into_raw(std::mem::replace(place, Arc::from_raw(fresh)));
        drop(Arc::from_raw(old as *const [ManuallyDrop<T>]));
        Some(&mut *fresh)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contents_move_and_are_dropped_once() {
        let token = Arc::new(7);
        let mut one = Box::new(Arc::clone(&token));
        let mut two = Arc::new(Arc::clone(&token));
        let mut three: Arc<[_]> = vec![Arc::clone(&token); 3].into();
        let before = (&raw const *one, Arc::as_ptr(&two), three.as_ptr());
        boxed(&mut one);
        shared(&mut two);
        shared_slice(&mut three);
        assert!(before.0 != &raw const *one && before.1 != Arc::as_ptr(&two));
        assert_ne!(before.2, three.as_ptr());
        assert_eq!((**one, **two, *three[2], Arc::strong_count(&token)), (7, 7, 7, 6));
        drop((one, two, three));
        assert_eq!(Arc::strong_count(&token), 1);
    }

    #[test]
    fn a_vector_keeps_its_items_and_its_capacity() {
        let (token, mut items) = (Arc::new(7), Vec::with_capacity(5));
        items.resize(3, Arc::clone(&token));
        let before = items.as_ptr();
        vector(&mut items);
        assert!(items.as_ptr() != before && items == [7; 3].map(Arc::new));
        assert_eq!((items.capacity(), Arc::strong_count(&token)), (5, 4));
    }

    #[test]
    fn the_contents_that_are_returned_are_the_moved_ones() {
        #[repr(align(128))]
        #[derive(Clone)]
        struct Aligned(u8);
        let (mut one, mut many) = (Arc::new(Aligned(1)), Arc::<[_]>::from(vec![Aligned(1); 3]));
        shared(&mut one).unwrap().0 += 1;
        shared_slice(&mut many).unwrap()[2].0 += 2;
        assert_eq!((one.0, many[0].0, many[2].0), (2, 1, 3));
        assert_eq!(shared_slice(&mut Arc::from([(); 5])).unwrap().len(), 5);
    }

    #[test]
    fn shared_contents_stay() {
        let mut value = Arc::new(1);
        let other = Arc::clone(&value);
        assert!(shared(&mut value).is_none() && Arc::ptr_eq(&value, &other));
        let mut items = Arc::<[_]>::from([1, 2]);
        let weak = Arc::downgrade(&items);
        assert!(shared_slice(&mut items).is_none());
        assert!(Arc::ptr_eq(&items, &weak.upgrade().unwrap()));
    }
}
