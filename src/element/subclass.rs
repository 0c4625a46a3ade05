//! The GObject side of an element, which only hands everything to its [`Shell`].

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;

use gst::prelude::*;

use super::Shell;

/// An element at work: its object, for messages and the clock, and its state.
#[derive(Clone, Copy)]
pub struct Element<'a> {
    pub object: &'a gst::Element,
    pub shell: &'a Shell,
}

/// Finds the [`Shell`] in an element of one type.
#[derive(Clone, Copy)]
pub struct Entry(pub fn(&gst::Object) -> Option<Element<'_>>);

impl Entry {
    /// Runs `work` on the element that is a pad's `parent`. A panic there becomes an error message
    /// and ends the element's work, as in any element written in Rust.
    #[inline]
    pub fn run<R>(
        self,
        parent: Option<&gst::Object>,
        fallback: R,
        work: impl FnOnce(Element<'_>) -> R,
    ) -> R {
        let Some(element) =
            parent.and_then(self.0).filter(|element| !element.shell.panicked.load(Relaxed))
        else {
            return fallback;
        };
        catch_unwind(AssertUnwindSafe(|| work(element))).unwrap_or_else(|panic| {
            element.shell.panicked.store(true, Relaxed);
            gst::subclass::post_panic_error_message(
                element.object,
                element.object.upcast_ref(),
                Some(panic),
            );
            fallback
        })
    }
}

/// Defines the module `$module`, with an element type of the given [`Kind`](super::Kind) and a
/// function that registers it. GObject types cannot be generic, hence a macro.
macro_rules! define_element {
    (mod $module:ident: $factory:literal, $type_name:literal, $kind:path, $title:literal, $about:literal) => {
        mod $module {
            use std::sync::LazyLock;

            use gst::glib;
            use gst::prelude::*;
            use gst::subclass::prelude::*;

            use super::*;
            use crate::element::{self, Element, Shell};

            glib::wrapper! {
                pub struct Object(ObjectSubclass<Imp>) @extends gst::Element, gst::Object;
            }

            pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
                gst::Element::register(
                    Some(plugin),
                    $factory,
                    gst::Rank::NONE,
                    Object::static_type(),
                )
            }

            pub struct Imp(Shell);

            impl Imp {
                #[inline]
                fn with<R>(&self, work: impl FnOnce(Element<'_>) -> R) -> R {
                    work(Element { object: self.obj().upcast_ref(), shell: &self.0 })
                }
            }

            #[glib::object_subclass]
            impl ObjectSubclass for Imp {
                const NAME: &'static str = $type_name;
                type Type = Object;
                type ParentType = gst::Element;

                fn with_class(class: &Self::Class) -> Self {
                    Self(Shell::new(&$kind, Self::properties(), class.as_ref(), |parent| {
                        let object = parent.downcast_ref::<Object>()?;
                        Some(Element { object: object.upcast_ref(), shell: &object.imp().0 })
                    }))
                }
            }

            impl ObjectImpl for Imp {
                fn properties() -> &'static [glib::ParamSpec] {
                    static SPECS: LazyLock<Vec<glib::ParamSpec>> =
                        LazyLock::new(|| element::properties::all(&$kind));
                    &SPECS
                }

                fn constructed(&self) {
                    self.parent_constructed();
                    self.with(|element| element.add_main_pads());
                }

                fn set_property(&self, _: usize, value: &glib::Value, spec: &glib::ParamSpec) {
                    self.with(|element| element.set_property(spec, value));
                }

                fn property(&self, _: usize, spec: &glib::ParamSpec) -> glib::Value {
                    self.with(|element| element.property(spec))
                }
            }

            impl GstObjectImpl for Imp {}

            impl ElementImpl for Imp {
                fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
                    static METADATA: LazyLock<gst::subclass::ElementMetadata> =
                        LazyLock::new(|| {
                            let author = "The gst-plugin-rtpfec authors";
                            gst::subclass::ElementMetadata::new(
                                $title,
                                "Filter/Network/RTP",
                                $about,
                                author,
                            )
                        });
                    Some(&METADATA)
                }

                fn pad_templates() -> &'static [gst::PadTemplate] {
                    static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> =
                        LazyLock::new(|| element::templates(&$kind));
                    &TEMPLATES
                }

                fn request_new_pad(
                    &self,
                    template: &gst::PadTemplate,
                    name: Option<&str>,
                    _: Option<&gst::Caps>,
                ) -> Option<gst::Pad> {
                    self.with(|element| element.request_pad(template, name))
                }

                fn release_pad(&self, pad: &gst::Pad) {
                    self.with(|element| element.release_pad(pad));
                }

                fn change_state(
                    &self,
                    change: gst::StateChange,
                ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
                    self.with(|element| {
                        element.change_state(change, || self.parent_change_state(change))
                    })
                }
            }
        }
    };
}
pub(crate) use define_element;
