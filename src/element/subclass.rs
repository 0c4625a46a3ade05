//! The GObject type of one element, which hands every call to [`FecBase`](super::FecBase).

/// Defines the module `$module`, with an element type of the subclass `$subclass` and the
/// [`ElementClass`](super::ElementClass) `$class`, and a function that registers it. GObject types
/// cannot be generic, hence a macro.
macro_rules! define_element {
    (
        mod $module:ident: $factory:literal, $type_name:literal, $subclass:ty, $class:path,
        $title:literal, $about:literal
    ) => {
        mod $module {
            use std::sync::LazyLock;

            use gst::glib;
            use gst::prelude::*;
            use gst::subclass::ElementMetadata;
            use gst::subclass::prelude::*;

            use super::*;
            use crate::element::{FecBase, Fields};

            glib::wrapper! {
                pub struct Object(ObjectSubclass<Imp>) @extends gst::Element, gst::Object;
            }

            impl Object {
                fn base(&self) -> FecBase<'_, $subclass> {
                    FecBase { obj: self.upcast_ref(), fields: &self.imp().0 }
                }
            }

            pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
                let kind = Object::static_type();
                gst::Element::register(Some(plugin), $factory, gst::Rank::NONE, kind)
            }

            pub struct Imp(Fields<$subclass>);

            #[glib::object_subclass]
            impl ObjectSubclass for Imp {
                const NAME: &'static str = $type_name;
                type Type = Object;
                type ParentType = gst::Element;

                fn with_class(class: &Self::Class) -> Self {
                    Self(Fields::new(&$class, Self::properties(), class.as_ref(), |parent| {
                        parent.downcast_ref().map(Object::base)
                    }))
                }
            }

            impl ObjectImpl for Imp {
                fn properties() -> &'static [glib::ParamSpec] {
                    static SPECS: LazyLock<Vec<glib::ParamSpec>> =
                        LazyLock::new(|| $class.param_specs());
                    &SPECS
                }

                fn constructed(&self) {
                    self.parent_constructed();
                    self.obj().base().constructed();
                }

                fn set_property(&self, _: usize, value: &glib::Value, spec: &glib::ParamSpec) {
                    self.obj().base().set_property(spec, value);
                }

                fn property(&self, _: usize, spec: &glib::ParamSpec) -> glib::Value {
                    self.obj().base().property(spec)
                }
            }

            impl GstObjectImpl for Imp {}

            impl ElementImpl for Imp {
                fn metadata() -> Option<&'static ElementMetadata> {
                    static METADATA: LazyLock<ElementMetadata> = LazyLock::new(|| {
                        ElementMetadata::new($title, "Filter/Network/RTP", $about, crate::AUTHORS)
                    });
                    Some(&METADATA)
                }

                fn pad_templates() -> &'static [gst::PadTemplate] {
                    static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> =
                        LazyLock::new(|| $class.pad_templates());
                    &TEMPLATES
                }

                fn request_new_pad(
                    &self,
                    template: &gst::PadTemplate,
                    name: Option<&str>,
                    _: Option<&gst::Caps>,
                ) -> Option<gst::Pad> {
                    self.obj().base().request_new_pad(template, name)
                }

                fn release_pad(&self, pad: &gst::Pad) {
                    self.obj().base().release_pad(pad);
                }

                fn set_clock(&self, clock: Option<&gst::Clock>) -> bool {
                    self.obj().base().set_clock(clock);
                    self.parent_set_clock(clock)
                }

                fn change_state(
                    &self,
                    change: gst::StateChange,
                ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
                    self.obj().base().change_state(change, || self.parent_change_state(change))
                }
            }
        }
    };
}

pub(crate) use define_element;
